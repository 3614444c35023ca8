use std::{fmt, str::FromStr};

use fpc_proto::{NodeId, Round, VoteId};
use serde::{Deserialize, Serialize};

use super::Program;

/// One way to misbehave. `docs/scenarios.md` describes each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Strategy {
    Like,
    Dislike,
    Opposite,
    ManaIvs,
    Berserk,
    Selective,
    Silent,
    Late,
    Equivocate,
    LieVlists,
    ForgeProofs,
    Replay,
    Garbage,
    Flood,
    WithholdShares,
    ForgeShares,
    Bait,
    Hoard,
    Betray,
    SplitBriefs,
    WithholdLists,
    ReplayBriefs,
    OtherSpends,
    OmitWinners,
    ForgeWinners,
    StallCatchUp,
    EndlessCatchUp,
    WithholdCheckpoints,
    SplitCheckpoints,
    ReorderCheckpoints,
    CensorCheckpoints,
}

impl Strategy {
    pub const ALL: [(Self, &str); 31] = [
        (Self::Like, "like"),
        (Self::Dislike, "dislike"),
        (Self::Opposite, "opposite"),
        (Self::ManaIvs, "mana-ivs"),
        (Self::Berserk, "berserk"),
        (Self::Selective, "selective"),
        (Self::Silent, "silent"),
        (Self::Late, "late"),
        (Self::Equivocate, "equivocate"),
        (Self::LieVlists, "lie-vlists"),
        (Self::ForgeProofs, "forge-proofs"),
        (Self::Replay, "replay"),
        (Self::Garbage, "garbage"),
        (Self::Flood, "flood"),
        (Self::WithholdShares, "withhold-shares"),
        (Self::ForgeShares, "forge-shares"),
        (Self::Bait, "bait"),
        (Self::Hoard, "hoard"),
        (Self::Betray, "betray"),
        (Self::SplitBriefs, "split-briefs"),
        (Self::WithholdLists, "withhold-lists"),
        (Self::ReplayBriefs, "replay-briefs"),
        (Self::OtherSpends, "other-spends"),
        (Self::OmitWinners, "omit-winners"),
        (Self::ForgeWinners, "forge-winners"),
        (Self::StallCatchUp, "stall-catch-up"),
        (Self::EndlessCatchUp, "endless-catch-up"),
        (Self::WithholdCheckpoints, "withhold-checkpoints"),
        (Self::SplitCheckpoints, "split-checkpoints"),
        (Self::ReorderCheckpoints, "reorder-checkpoints"),
        (Self::CensorCheckpoints, "censor-checkpoints"),
    ];

    /// Whether it decides what the node says on a vote. Only these can be aimed at single votes.
    pub fn sets_opinions(self) -> bool {
        use Strategy::{Bait, Berserk, Betray, Dislike, Hoard, Like, ManaIvs, Opposite, Selective};
        matches!(
            self,
            Like | Dislike | Opposite | ManaIvs | Berserk | Selective | Bait | Hoard | Betray
        )
    }

    /// Whether it goes out by gossip, where no single peer can be aimed at.
    pub fn is_broadcast(self) -> bool {
        matches!(
            self,
            Self::Equivocate | Self::ForgeProofs | Self::WithholdShares | Self::ForgeShares
        )
    }
}

impl FromStr for Strategy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        found.map(|(strategy, _)| *strategy).ok_or_else(|| {
            let names = Self::ALL.map(|(_, name)| name).join(", ");
            format!("unknown strategy {text:?}; choose one of {names}, or exec:COMMAND")
        })
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::ALL[*self as usize].1)
    }
}

impl TryFrom<String> for Strategy {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Strategy> for String {
    fn from(strategy: Strategy) -> String {
        strategy.to_string()
    }
}

/// A strategy, and where it applies. `None` means everywhere.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub strategy: Strategy,
    /// First and last round.
    pub rounds: Option<(Round, Round)>,
    pub targets: Option<Vec<NodeId>>,
    pub votes: Option<Vec<VoteId>>,
}

/// What an adversary does. Where no rule applies, it acts like an honest node.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Script {
    /// Among rules that set an opinion, the first that applies wins.
    pub rules: Vec<Rule>,
    /// Fellow adversaries, whose opinions are not mistaken for honest ones.
    pub allies: Vec<NodeId>,
    /// It has the last word on what the rules would send.
    #[serde(default)]
    pub program: Option<Program>,
}

const EXEC: &str = "exec:";

/// A strategy's name, or `exec:COMMAND`.
impl FromStr for Script {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix(EXEC).map(str::trim) {
            None => text.parse().map(Self::always),
            Some("") => Err(format!("{EXEC} needs a command, such as {EXEC}python3 liar.py")),
            Some(command) => {
                let program = Program { command: command.into(), ..Program::default() };
                Ok(Self { program: Some(program), ..Self::default() })
            }
        }
    }
}

impl Script {
    pub fn always(strategy: Strategy) -> Self {
        let rule = Rule { strategy, rounds: None, targets: None, votes: None };
        Self { rules: vec![rule], ..Self::default() }
    }

    /// The text that gives its program, or else its first strategy.
    pub fn label(&self) -> Option<String> {
        let program = self.program.as_ref().map(|it| format!("{EXEC}{}", it.command));
        program.or_else(|| Some(self.rules.first()?.strategy.to_string()))
    }

    pub(super) fn in_round(&self, round: Round) -> impl Iterator<Item = &Rule> {
        let rules = self.rules.iter();
        rules.filter(move |rule| {
            rule.rounds.is_none_or(|(first, last)| (first..=last).contains(&round))
        })
    }

    /// The rules that apply toward one peer, or with `None` toward all alike.
    pub(super) fn toward(&self, round: Round, peer: Option<NodeId>) -> impl Iterator<Item = &Rule> {
        self.in_round(round).filter(move |rule| {
            rule.targets
                .as_ref()
                .is_none_or(|targets| peer.is_some_and(|peer| targets.contains(&peer)))
        })
    }
}
