//! The adversary. It sees every opinion, counter and draw, but not the round's threshold.

use std::fmt;

use clap::ValueEnum;
use fpc_proto::{
    Opinion,
    rules::{Hardening, Ratio},
};

use crate::{Population, Setting, board::Board};

/// Past this share on one side, only pushing everyone the other way can revive a split.
const NEARLY_UNANIMOUS: f64 = 0.9;
/// By then a hardened node has made its first large draw.
const OPENING_ROUNDS: u32 = 2;
/// One honest node in this many, from the poorest up, is lured. The poorest cost the least mana.
const NODES_PER_VICTIM: usize = 10;

/// How the adversary answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Strategy {
    /// Never answers.
    Silent,
    /// Always answers against the initial majority.
    Opposite,
    /// Answers with the opinion that had less honest mana in the last round.
    ManaIvs,
    /// As mana-ivs, but stays silent toward the majority while that keeps the split open.
    Selective,
    /// Pushes each node further to the side that its honest answers lean to.
    Berserk,
    /// Keeps two fixed camps of equal mana apart.
    Split,
    /// Keeps a camp just large enough to be firm, and turns once a node is final.
    Lopsided,
    /// As lopsided, but then shrinks the camp to the least that stays firm.
    Ratchet,
    /// Agrees with the poorest tenth until they finalize, then turns the others against them.
    Lure,
    /// Agrees with the majority to keep the draws small, and lures just before finality.
    Sleeper,
    /// Lures, but opposes a node only in the rounds in which its draw is small.
    Flicker,
}

impl Strategy {
    pub fn all() -> &'static [Self] {
        Self::value_variants()
    }

    /// Whether all nodes get the same opinion in a round.
    pub(crate) fn is_cautious(self) -> bool {
        matches!(self, Self::Opposite | Self::ManaIvs)
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

/// The adversary's answers in one round.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Tactic {
    Everyone(Option<Opinion>),
    OnlyToHolders(Opinion),
    /// Like where the honest answers hold a larger share of likes than this.
    Amplify(f64),
    /// Like to the ranks before this one.
    Camps(u32),
    /// The ranks from `victims` on hear their own opinion, as do contested nodes if spared.
    Lure {
        victims: u32,
        others: Opinion,
        spare_contested: bool,
    },
}

impl Tactic {
    /// To the node at `rank`, whose honest answers have these weights.
    #[inline(always)]
    pub fn answer(
        self,
        rank: u32,
        (own, is_contested): (Opinion, bool),
        [dislike, like]: [u128; 2],
    ) -> Option<Opinion> {
        match self {
            Self::Everyone(answer) => answer,
            Self::OnlyToHolders(opinion) => (own == opinion).then_some(opinion),
            Self::Amplify(share) => {
                let mean = Ratio::from_millionths((share * f64::from(Ratio::SCALE)) as u32);
                Some(Opinion::like_if(mean.rank_of(like, like + dislike).is_gt()))
            }
            Self::Camps(boundary) => Some(Opinion::like_if(rank < boundary)),
            Self::Lure { victims, others, spare_contested } => {
                let agrees = rank >= victims || (spare_contested && is_contested);
                Some(if agrees { own } else { others })
            }
        }
    }
}

pub(crate) struct Adversary<'a> {
    setting: &'a Setting,
    share: f64,
    /// The first rank outside the camp that is told like: in the opening rounds, and after them.
    boundaries: [u32; 2],
    victims: u32,
}

impl<'a> Adversary<'a> {
    pub fn new(setting: &'a Setting, population: &Population) -> Self {
        let honest = &population.honest;
        let Hardening { firm_support, doubt_support, .. } =
            setting.rules.hardening.unwrap_or(Hardening::DEFAULT);
        // The share of the honest mana that sees this support when the adversary is behind it.
        let q = population.adversary_share();
        let camp =
            |support| Ratio::try_from((f64::from(support) - q) / (1.0 - q)).unwrap_or(Ratio::HALF);
        let camps = match setting.strategy {
            Strategy::Lopsided => [camp(firm_support); 2],
            Strategy::Ratchet => [camp(firm_support), camp(doubt_support)],
            _ => [Ratio::HALF; 2],
        };
        Self {
            setting,
            share: q,
            boundaries: camps
                .map(|camp| honest[population.top_holding(camp).min(honest.len() - 1)]),
            victims: honest[honest.len() - honest.len().div_ceil(NODES_PER_VICTIM)],
        }
    }

    /// Rounds count from 1. `first_final` is the opinion of the first node that finalized.
    pub fn tactic(&self, round: u32, board: &Board, first_final: Option<Opinion>) -> Tactic {
        let Setting { rules, strategy, .. } = self.setting;
        let (likes, minority) = (board.like_share(), board.minority());
        let to_all = |opinion| Tactic::Everyone(Some(opinion));
        let lure = |spare_contested| Tactic::Lure {
            victims: self.victims,
            others: first_final.map_or(minority, |opinion| !opinion),
            spare_contested,
        };
        // A node's eta lies between `lowest` and `lowest + q`, as the adversary pleases.
        let lowest = (1.0 - self.share) * likes;
        let center = if round == 1 { f64::from(rules.tau) } else { 0.5 };
        let straddles = (lowest..=lowest + self.share).contains(&center);
        let divided = (1.0 - NEARLY_UNANIMOUS..=NEARLY_UNANIMOUS).contains(&likes);

        match (strategy, first_final) {
            (Strategy::Silent, _) => Tactic::Everyone(None),
            (Strategy::Opposite, _) => to_all(!self.setting.initial_majority()),
            (Strategy::Selective, _) if straddles => Tactic::OnlyToHolders(minority),
            (Strategy::ManaIvs | Strategy::Selective, _) => to_all(minority),
            (Strategy::Berserk, _) if straddles => Tactic::Amplify(likes),
            (Strategy::Berserk, _) => to_all(Opinion::like_if(lowest < center)),
            (Strategy::Split, _) | (Strategy::Lopsided | Strategy::Ratchet, None) if divided => {
                Tactic::Camps(self.boundaries[usize::from(round > OPENING_ROUNDS)])
            }
            (Strategy::Split | Strategy::Lopsided | Strategy::Ratchet | Strategy::Lure, _) => {
                lure(false)
            }
            (Strategy::Sleeper, _) if round + 2 < u32::from(rules.l) => to_all(!minority),
            (Strategy::Sleeper, _) => lure(false),
            (Strategy::Flicker, _) => lure(first_final.is_none()),
        }
    }
}
