use anyhow::{Result, ensure};
use fpc_proto::{
    Opinion,
    mana::Gossipers,
    rules::{Ratio, Rules},
};

use crate::{Mana, Strategy};

/// The paper's table stops a vote after this many rounds.
pub(crate) const PAPER_MAX_ROUNDS: u16 = 50;
/// Rounds without a quorum are not counted, so a run also ends after this many times the limit.
pub(crate) const ROUNDS_PER_COUNTED_ROUND: u32 = 4;
pub(crate) const OFFLINE_ROUNDS: u32 = 30;
pub(crate) const MAX_RIVALS: usize = 4;
const MAX_STAGGER: u32 = 1000;

/// One point of a study.
#[derive(Debug, Clone)]
pub struct Setting {
    pub rules: Rules,
    /// The conventions of the authors' simulator: a change of opinion sets the counter to 1, and
    /// among equal nodes `floor(honest * p0)` start with like.
    pub authors_conventions: bool,
    pub mana: Mana,
    /// The adversary's share of the mana.
    pub q: Ratio,
    pub strategy: Strategy,
    /// The top holders with more than this share of the honest mana start with like.
    pub p0: Ratio,
    /// The share that must differ for an agreement failure.
    pub alpha: Ratio,
    pub gossipers: Gossipers,
    pub faults: Faults,
    pub stage: Stage,
    /// Draws every peer with the node's own code, where an exact shortcut would do.
    pub plain: bool,
}

/// Departures from the paper's model. Each makes a study take the plain path.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Faults {
    /// The paper's p_B: the chance that a query also asks for a v-list.
    pub detection: f64,
    /// The chance that an answer is lost.
    pub loss: f64,
    /// The chance that a node has never heard of a given peer. All know the gossipers.
    pub unknown: f64,
    /// A node sees each peer's mana off by up to this share, up or down.
    pub mana_error: f64,
}

/// How a vote comes to the nodes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Stage {
    /// This share of the mana, all honest, is away for the first 30 rounds.
    pub offline: f64,
    /// Each ledger submits at random within this many rounds after the first.
    pub stagger: u32,
    /// The votes that share one spend, or 1 for a vote without spends.
    pub rivals: usize,
}

impl Stage {
    /// One vote, which all nodes begin together.
    pub const PAPER: Self = Self { offline: 0.0, stagger: 0, rivals: 1 };
}

impl Faults {
    pub(crate) fn views_differ(&self) -> bool {
        self.unknown > 0.0 || self.mana_error > 0.0
    }
}

impl Setting {
    /// The paper's table of parameters, under the given rules.
    pub fn paper(rules: Rules) -> Self {
        Self {
            rules: Rules { max_rounds: PAPER_MAX_ROUNDS, ..rules },
            authors_conventions: false,
            mana: Mana::Zipf { nodes: 1000, s: 0.0 },
            q: Ratio::from_millionths(250_000),
            strategy: Strategy::ManaIvs,
            p0: Ratio::from_millionths(660_000),
            alpha: Ratio::from_millionths(10_000),
            gossipers: Gossipers::default(),
            faults: Faults::default(),
            stage: Stage::PAPER,
            plain: false,
        }
    }

    /// The paper's table under the rules of that name, `authors` included.
    pub fn named(name: &str) -> Result<Self> {
        if name.eq_ignore_ascii_case("authors") {
            return Ok(Self { authors_conventions: true, ..Self::paper(Rules::VANILLA) });
        }
        let known = Rules::NAMES.join(", ");
        Rules::named(name)
            .map(Self::paper)
            .ok_or_else(|| anyhow::anyhow!("unknown rules `{name}`: use {known} or authors"))
    }

    /// Refuses what cannot be simulated, with the reason.
    pub fn validate(&self) -> Result<()> {
        self.rules.validate()?;
        ensure!(
            !self.authors_conventions || self.rules.l2 == 0,
            "the authors' simulator has no l2: use the rules vanilla or improved"
        );
        ensure!(
            self.q <= Ratio::HALF,
            "q is {}, but no vote withstands an adversary with more than 0.5",
            f64::from(self.q)
        );
        ensure!(
            self.alpha.millionths() > 0 && self.alpha <= Ratio::HALF,
            "alpha is {}, but a minority's share must be above 0 and at most 0.5",
            f64::from(self.alpha)
        );
        let Faults { detection, loss, unknown, mana_error } = self.faults;
        ensure!(
            (0.0..=1.0).contains(&detection),
            "detection is {detection}, but must be from 0 to 1"
        );
        for (name, value) in [("loss", loss), ("unknown", unknown), ("mana-error", mana_error)] {
            ensure!(
                (0.0..1.0).contains(&value),
                "{name} is {value}, but must be from 0 to below 1"
            );
        }
        let Stage { offline, stagger, rivals } = self.stage;
        let honest = f64::from(self.q.complement());
        ensure!(
            (0.0..=honest).contains(&offline),
            "offline is {offline}, but must be from 0 to the honest share, {honest}"
        );
        ensure!(stagger <= MAX_STAGGER, "stagger is {stagger}, but must be at most {MAX_STAGGER}");
        ensure!(
            (1..=MAX_RIVALS).contains(&rivals),
            "rivals is {rivals}, but must be from 1 to {MAX_RIVALS}"
        );
        ensure!(
            !self.is_staged()
                || (!self.authors_conventions && detection == 0.0 && !self.faults.views_differ()),
            "the certified rules, offline, stagger and rivals do not go with detection, unknown, mana-error or the rules authors"
        );
        self.mana.validate(self.q, self.faults.views_differ())
    }

    pub(crate) fn is_staged(&self) -> bool {
        self.rules.is_certified() || self.stage != Stage::PAPER
    }

    pub(crate) fn uses_gossipers(&self) -> bool {
        self.rules.exact_ranks(1) > 0 || self.faults.unknown > 0.0
    }

    pub(crate) fn initial_majority(&self) -> Opinion {
        Opinion::like_if(self.p0 >= Ratio::HALF)
    }
}
