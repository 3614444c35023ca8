//! What an operator asks for, and the terms that it would give.

use anyhow::{Context, Result, bail, ensure};
use fpc_client::ManaRow;
use fpc_proto::{
    Digest, NodeId, Schedule,
    mana::{Gossipers, ManaTable},
    rules::{Ratio, Rules},
    statement::MAX_AMENDED_HOLDERS,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    beacon::{BeaconSource, CommitteeKey, DrandChain, MAX_MEMBERS, check_known_chain},
    dkg,
    files::{mana, terms::Terms, text::quoted},
};

const MAX_MOVES: usize = 128;

/// The body of `PUT /v1/amendment`. What it leaves out stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, clap::Args, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Changes")]
pub struct Change {
    /// The length of a round
    #[arg(long, value_name = "MS")]
    pub round_ms: Option<u64>,
    /// Leave the older rules for `certified`
    #[arg(long, value_name = "certified")]
    pub rules: Option<String>,
    /// Peers to ask in a round
    #[arg(long)]
    pub k: Option<u32>,
    /// Threshold of a vote's first round
    #[arg(long)]
    pub tau: Option<f64>,
    /// Later thresholds lie between beta and 1 - beta
    #[arg(long)]
    pub beta: Option<f64>,
    /// In a large network, two of every so many rounds ask for a quorum
    #[arg(long, value_name = "ROUNDS")]
    pub full_every: Option<u32>,
    /// How many top holders publish their opinions: log2, balanced or a number
    #[arg(long)]
    #[schema(value_type = Option<String>)]
    pub gossipers: Option<Gossipers>,
    /// The chance that a query also asks for a v-list
    #[arg(long)]
    pub vlist_probability: Option<f64>,
    /// Turn on parents and the log of winners, for good; nodes that are not upgraded then stop
    #[arg(long)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub checkpoints: bool,
    /// Move a key's mana and its seat on the committee to a new key; can be repeated
    #[arg(long = "move", value_name = "OLD=NEW", value_parser = parse_move)]
    #[schema(value_type = Vec<(String, String)>)]
    pub moves: Vec<(NodeId, NodeId)>,
    /// A committee that an offline ceremony has made.
    #[arg(skip)]
    #[schema(value_type = Option<Object>)]
    pub committee: Option<CommitteeKey>,
    /// A drand chain, and its start in Unix milliseconds. `round_ms` must be its period.
    #[arg(skip)]
    #[schema(value_type = Option<Vec<Value>>)]
    pub drand: Option<(DrandChain, u64)>,
    #[arg(skip)]
    pub seats: Option<Seats>,
}

/// A committee that the running nodes are to make.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, clap::Args, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Seats {
    /// The peer ids of all members of the new committee
    #[arg(required = true)]
    #[schema(value_type = Vec<String>)]
    pub members: Vec<NodeId>,
    /// Make a new key. Only this helps once shares have leaked, or most are lost
    #[arg(long)]
    #[serde(default)]
    pub new_key: bool,
    /// An old member that must not deal; can be repeated
    #[arg(long, value_name = "ID", conflicts_with = "new_key")]
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub without: Vec<NodeId>,
}

/// A change, worked out. Operators approve the same thing if these are equal.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    /// With `seats`, the beacon is still the old one.
    pub terms: Terms,
    pub moves: Vec<(NodeId, NodeId)>,
    pub seats: Option<Seats>,
    /// The table of epoch 0, where there is none yet.
    pub table: Option<Vec<ManaRow>>,
}

fn parse_move(text: &str) -> Result<(NodeId, NodeId)> {
    let (old, new) = text.split_once('=').context("expected two peer ids, as OLD=NEW")?;
    Ok((old.trim().parse()?, new.trim().parse()?))
}

impl Seats {
    /// In the one form that all operators come to.
    pub fn checked(mut self) -> Result<Self> {
        dkg::check_members(&self.members)?;
        ensure!(self.without.len() <= MAX_MEMBERS, "a committee has at most {MAX_MEMBERS} members");
        self.members.sort();
        self.without.sort();
        self.without.dedup();
        Ok(self)
    }
}

impl Change {
    fn set_parameters(&self, terms: &mut Terms) -> Result<()> {
        if let Some(name) = &self.rules {
            ensure!(
                name.eq_ignore_ascii_case("certified"),
                "the rules can only become certified, not {}",
                quoted(name)
            );
            let Rules { k, tau, beta, .. } = terms.rules;
            terms.rules = if terms.rules.is_certified() {
                terms.rules
            } else {
                Rules { k, tau, beta, ..Rules::CERTIFIED }
            };
        }
        let Some(certification) = &mut terms.rules.certification else {
            bail!(
                "the {} rules cannot be amended; first approve `--rules certified`",
                terms.rules.name()
            )
        };
        let ratio = |name: &'static str, given: Option<f64>, old: Ratio| {
            given.map_or(Ok(old), Ratio::try_from).context(name)
        };
        certification.full_every = self.full_every.unwrap_or(certification.full_every);
        terms.rules.k = self.k.unwrap_or(terms.rules.k);
        terms.rules.tau = ratio("tau", self.tau, terms.rules.tau)?;
        terms.rules.beta = ratio("beta", self.beta, terms.rules.beta)?;
        terms.vlist_probability =
            ratio("vlist_probability", self.vlist_probability, terms.vlist_probability)?;
        terms.gossipers = self.gossipers.unwrap_or(terms.gossipers);
        terms.checkpoints |= self.checkpoints;
        terms.period_ms = self.round_ms.unwrap_or(terms.period_ms);
        Ok(())
    }

    fn set_beacon(&self, terms: &mut Terms, old: &Terms) -> Result<()> {
        let ways = [self.committee.is_some(), self.drand.is_some(), self.seats.is_some()];
        let ways = ways.into_iter().filter(|is| *is).count();
        ensure!(
            ways + usize::from(!self.moves.is_empty()) <= 1,
            "change the beacon in one way at a time, and move keys in another amendment"
        );
        if let Some(key) = &self.committee {
            terms.beacon = BeaconSource::Committee(key.clone());
        } else if let Some((chain, start_ms)) = &self.drand {
            ensure!(self.round_ms.is_some(), "a drand chain needs its period as round_ms");
            check_known_chain(&chain.public_key, Schedule::new(*start_ms, terms.period_ms))?;
            ensure!(*start_ms <= crate::clock::unix_ms(), "that drand chain has not started");
            (terms.beacon, terms.start_ms) = (BeaconSource::Drand(chain.clone()), *start_ms);
        } else if let BeaconSource::Committee(key) = &mut terms.beacon {
            for (old, new) in &self.moves {
                key.members
                    .iter_mut()
                    .filter(|member| *member == old)
                    .for_each(|member| *member = *new);
            }
        } else if self.seats.is_none() {
            ensure!(terms.period_ms == old.period_ms, "the drand chain sets the period");
        }
        Ok(())
    }

    fn check_moves(&self, old: &Terms, table: &ManaTable) -> Result<()> {
        ensure!(self.moves.len() <= MAX_MOVES, "an amendment moves at most {MAX_MOVES} keys");
        let is_in_use = |node: &NodeId| table.mana(node) > 0 || old.members().contains(node);
        for (index, (from, to)) in self.moves.iter().enumerate() {
            ensure!(is_in_use(from), "{from} has no mana and no seat to move");
            ensure!(old.moved.iter().all(|(retired, _)| retired != to), "{to} has been retired");
            ensure!(
                !is_in_use(to),
                "{to} has mana or a seat already; `fpcd key new` makes a new key"
            );
            ensure!(
                self.moves[..index].iter().all(|it| it.0 != *from && it.1 != *to),
                "a key is moved twice"
            );
            dkg::check_members(&[*to])?;
        }
        Ok(())
    }

    /// `table` is the one that decisions count by now.
    pub fn propose(&self, old: &Terms, table: &ManaTable) -> Result<Proposal> {
        let (mut terms, adopts) = (old.clone(), !old.rules.is_certified());
        self.set_parameters(&mut terms)?;
        self.check_moves(old, table)?;
        self.set_beacon(&mut terms, old)?;
        let seats = self.seats.clone().map(Seats::checked).transpose()?;
        let changes_beacon = terms.beacon != old.beacon || seats.is_some();
        ensure!(
            terms != *old || changes_beacon || !self.moves.is_empty(),
            "that changes nothing: the network has these terms already"
        );
        ensure!(
            !adopts || (!changes_beacon && self.moves.is_empty() && !self.checkpoints),
            "first move to the certified rules, and then change keys or the beacon, or turn on checkpoints"
        );
        ensure!(
            table.ids().len() <= MAX_AMENDED_HOLDERS,
            "an amendment can have at most {MAX_AMENDED_HOLDERS} holders"
        );
        if let Some(seats) = seats.as_ref().filter(|it| !it.new_key) {
            let dealers = old.members().iter().filter(|it| !seats.without.contains(it)).count();
            ensure!(
                2 * dealers > old.members().len(),
                "resharing needs a majority of an old committee; use --new-key"
            );
        }
        terms.amended += 1;
        terms.era += u64::from(adopts || changes_beacon || terms.period_ms != old.period_ms);
        terms.validate()?;
        let mut moves = self.moves.clone();
        moves.sort();
        terms.moved.extend(&moves);
        terms.moved.drain(..terms.moved.len().saturating_sub(MAX_MOVES));
        Ok(Proposal { terms, moves, seats, table: adopts.then(|| mana::to_rows(table)) })
    }
}

impl Proposal {
    pub fn digest(&self) -> Result<Digest> {
        Ok(Digest(blake3::derive_key("fpcd v1 proposal", &serde_json::to_vec(self)?)))
    }

    pub fn table(&self) -> Result<Option<ManaTable>> {
        self.table.as_deref().map(mana::from_rows).transpose()
    }

    /// What differs from the `old` terms, for people.
    pub fn summary(&self, old: &Terms) -> Result<String> {
        let describe = |terms: &Terms| {
            let Rules { k, tau, beta, certification, .. } = terms.rules;
            [
                format!("rules {}", terms.rules.name()),
                format!("round-ms {}", terms.period_ms),
                format!("k {k}"),
                format!("tau {}", f64::from(tau)),
                format!("beta {}", f64::from(beta)),
                format!("full-every {}", certification.map_or(0, |it| it.full_every)),
                format!("checkpoints {}", terms.checkpoints),
                format!("gossipers {}", terms.gossipers),
                format!("vlist-probability {}", f64::from(terms.vlist_probability)),
            ]
        };
        let pairs = describe(&self.terms).into_iter().zip(describe(old));
        let mut parts: Vec<_> = pairs.filter(|(new, old)| new != old).map(|(new, _)| new).collect();
        parts.extend(self.moves.iter().map(|(old, new)| format!("move {old}={new}")));
        let list =
            |nodes: &[NodeId]| nodes.iter().map(|node| format!(" {node}")).collect::<String>();
        match (&self.seats, &self.terms.beacon) {
            (Some(Seats { members, new_key, without }), _) => {
                parts.push(format!(
                    "{} committee{}",
                    if *new_key { "a new key for the" } else { "reshare to the" },
                    list(members)
                ));
                parts.extend((!without.is_empty()).then(|| format!("without{}", list(without))));
            }
            (None, beacon) if *beacon == old.beacon || !self.moves.is_empty() => {}
            (None, BeaconSource::Committee(key)) => {
                parts.push(format!("committee{}", list(&key.members)))
            }
            (None, BeaconSource::Drand(chain)) => {
                parts.push(format!("drand key {:.16}", hex::encode(&chain.public_key.0)))
            }
        }
        parts.extend(self.table()?.map(|table| format!("table {:.12}", table.digest())));
        Ok(parts.join(", "))
    }
}
