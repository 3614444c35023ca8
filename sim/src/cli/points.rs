//! The options of `fpcd sim` that choose what is simulated.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fpc_proto::{
    mana::Gossipers,
    rules::{Certification, Hardening},
};

use super::{
    LoadGenesis, LoadMana, ratio,
    sweep::{MAX_POINTS, Sweep, whole},
};
use crate::{Mana, Setting, Strategy};

#[derive(Debug, Clone, clap::Args)]
pub(super) struct Points {
    /// A list of vanilla, improved, hardened, certified and authors
    #[arg(long, value_delimiter = ',', default_value = "hardened")]
    rules: Vec<String>,
    /// Take the rules, their parameters and the gossipers from this network
    #[arg(long, value_name = "FILE", conflicts_with = "rules")]
    genesis: Option<PathBuf>,
    /// A list of silent, opposite, mana-ivs, selective, berserk, split, lopsided, ratchet, lure,
    /// sleeper and flicker, or all
    #[arg(long, value_delimiter = ',', default_value = "mana-ivs")]
    adversary: Vec<String>,
    /// Nodes, the adversary's included; up to 1000000 [default: 1000]
    #[arg(long, value_name = "SWEEP")]
    nodes: Option<Sweep>,
    /// The Zipf exponent of the honest mana, from 0 to 10 [default: 0]
    #[arg(long, value_name = "SWEEP")]
    zipf: Option<Sweep>,
    /// A mana file whose holders are the honest nodes; the adversary is added to them
    #[arg(long, value_name = "FILE", conflicts_with_all = ["nodes", "zipf"])]
    mana: Option<PathBuf>,
    /// The adversary's share of the mana, up to 0.5 [default: 0.25]
    #[arg(long, value_name = "SWEEP")]
    q: Option<Sweep>,
    /// The share of the honest mana that starts with like [default: 0.66]
    #[arg(long, value_name = "SWEEP")]
    p0: Option<Sweep>,
    /// The size of a draw, up to 1024 [default: 20]
    #[arg(long, value_name = "SWEEP")]
    k: Option<Sweep>,
    /// The first round's threshold [default: 0.66]
    #[arg(long, value_name = "SWEEP")]
    tau: Option<Sweep>,
    /// Later thresholds lie between beta and 1 - beta [default: 0.3]
    #[arg(long, value_name = "SWEEP")]
    beta: Option<Sweep>,
    /// Rounds without a change that make an opinion final, up to 32 [default: 10]
    #[arg(long, value_name = "SWEEP")]
    l: Option<Sweep>,
    /// How many of those use the threshold 0.5 [default: 3 if improved, else 0]
    #[arg(long, value_name = "SWEEP")]
    l2: Option<Sweep>,
    /// Counted rounds after which a node gives up [default: 50]
    #[arg(long, value_name = "SWEEP")]
    max_rounds: Option<Sweep>,
    /// The share that must differ for an agreement failure [default: 0.01]
    #[arg(long, value_name = "SWEEP")]
    alpha: Option<Sweep>,
    /// Count the own opinion by its mana [default: as the rules say]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    own_bias: Option<bool>,
    /// Draw until k distinct peers have come up [default: as the rules say]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    distinct_peers: Option<bool>,
    /// Hardened: the holders weighed by exact mana; log2, balanced or a number [default: log2]
    #[arg(long)]
    gossipers: Option<Gossipers>,
    /// Hardened: a contested vote draws this many times k
    #[arg(long, value_name = "SWEEP")]
    contested_factor: Option<Sweep>,
    /// Hardened: the support that makes a node firm
    #[arg(long, value_name = "SWEEP")]
    firm_support: Option<Sweep>,
    /// Hardened: the support below which it doubts again
    #[arg(long, value_name = "SWEEP")]
    doubt_support: Option<Sweep>,
    /// Hardened: how far eta must pass the threshold in a clear round
    #[arg(long, value_name = "SWEEP")]
    clear_margin: Option<Sweep>,
    /// Hardened: the clear rounds that finality needs
    #[arg(long, value_name = "SWEEP")]
    clear_rounds: Option<Sweep>,
    /// Hardened: a streak of this many times l needs no clear round
    #[arg(long, value_name = "SWEEP")]
    patience: Option<Sweep>,
    /// Certified: in a large network, two of every so many rounds are full [default: 8]
    #[arg(long, value_name = "SWEEP")]
    full_every: Option<Sweep>,
    /// The share of the mana, all honest, that is away for the first 30 rounds [default: 0]
    #[arg(long, value_name = "SWEEP")]
    offline: Option<Sweep>,
    /// Each node gets a vote at random within this many rounds after the first [default: 0]
    #[arg(long, value_name = "SWEEP")]
    stagger: Option<Sweep>,
    /// Votes on one spend, up to 4; p0 favours the first, and the rest is split [default: 1]
    #[arg(long, value_name = "SWEEP")]
    rivals: Option<Sweep>,
    /// Berserk detection: the chance that a query asks for a v-list [default: 0]
    #[arg(long, value_name = "SWEEP")]
    detection: Option<Sweep>,
    /// The chance that an answer is lost [default: 0]
    #[arg(long, value_name = "SWEEP")]
    loss: Option<Sweep>,
    /// The share of its peers that a node does not know [default: 0]
    #[arg(long, value_name = "SWEEP")]
    unknown: Option<Sweep>,
    /// A node sees each peer's mana off by up to this share [default: 0]
    #[arg(long, value_name = "SWEEP")]
    mana_error: Option<Sweep>,
    /// Draw every peer with the node's own code, and take no shortcut
    #[arg(long)]
    plain: bool,
}

type Setter = fn(&mut Setting, &str, f64) -> Result<()>;

impl Points {
    /// Every combination of the values given, with the name of its rules. All are valid.
    pub fn settings(
        &self,
        load_mana: LoadMana,
        load_genesis: LoadGenesis,
    ) -> Result<Vec<(String, Setting)>> {
        let table = self.mana.as_deref().map(load_mana).transpose()?.map(Arc::new);
        let mut points = Vec::new();
        let network = self.genesis.as_deref().map(load_genesis).transpose()?;
        for name in &self.rules {
            let name = network.map_or(name.as_str(), |network| network.rules.name());
            let mut setting = Setting::named(name)?;
            setting.rules = network.map_or(setting.rules, |network| network.rules);
            ensure!(
                !setting.rules.is_certified()
                    || self.rules.len() > 1
                    || (self.l.is_none() && self.l2.is_none()),
                "l and l2 do not apply to the certified rules"
            );
            setting.mana = table.clone().map_or(setting.mana, Mana::Table);
            let is_classic = !setting.rules.is_certified();
            setting.rules.own_bias =
                self.own_bias.filter(|_| is_classic).unwrap_or(setting.rules.own_bias);
            setting.rules.distinct_peers =
                self.distinct_peers.filter(|_| is_classic).unwrap_or(setting.rules.distinct_peers);
            (setting.gossipers, setting.plain) =
                (self.gossipers.or(network.map(|it| it.gossipers)).unwrap_or_default(), self.plain);
            for strategy in strategies(&self.adversary)? {
                points.push((name.to_ascii_lowercase(), Setting { strategy, ..setting.clone() }));
            }
        }
        for (parameter, sweep, set) in self.sweeps() {
            let Some(Sweep(values)) = sweep else { continue };
            ensure!(
                points.len() * values.len() <= MAX_POINTS,
                "the sweeps make more than {MAX_POINTS} points"
            );
            let mut product = Vec::new();
            for point in &points {
                for &value in values {
                    let mut point = point.clone();
                    set(&mut point.1, parameter, value)?;
                    product.push(point);
                }
            }
            points = product;
        }
        points.iter().try_for_each(|(_, setting)| setting.validate())?;
        ensure!(
            self.gossipers.is_none() || points.iter().any(|(_, setting)| setting.uses_gossipers()),
            "gossipers matter only under --rules hardened or certified, or with --unknown"
        );
        Ok(points)
    }

    #[rustfmt::skip]
    fn sweeps(&self) -> [(&'static str, &Option<Sweep>, Setter); 25] {
        macro_rules! set {
            ($read:ident, |$setting:ident| $field:expr) => {
                |$setting, name, value| { $field = $read(name, value)?; Ok(()) }
            };
        }
        [
            ("nodes", &self.nodes, set!(whole, |s| *zipf_of(s)?.0)),
            ("zipf", &self.zipf, set!(real, |s| *zipf_of(s)?.1)),
            ("q", &self.q, set!(ratio, |s| s.q)),
            ("p0", &self.p0, set!(ratio, |s| s.p0)),
            ("k", &self.k, set!(whole, |s| s.rules.k)),
            ("tau", &self.tau, set!(ratio, |s| s.rules.tau)),
            ("beta", &self.beta, set!(ratio, |s| s.rules.beta)),
            ("l", &self.l, set!(whole, |s| s.rules.l)),
            ("l2", &self.l2, set!(whole, |s| s.rules.l2)),
            ("max-rounds", &self.max_rounds, set!(whole, |s| s.rules.max_rounds)),
            ("alpha", &self.alpha, set!(ratio, |s| s.alpha)),
            ("contested-factor", &self.contested_factor, set!(whole, |s| *contested_factor_of(s)?)),
            ("firm-support", &self.firm_support, set!(ratio, |s| hardening_of(s)?.firm_support)),
            ("doubt-support", &self.doubt_support, set!(ratio, |s| hardening_of(s)?.doubt_support)),
            ("clear-margin", &self.clear_margin, set!(ratio, |s| hardening_of(s)?.clear_margin)),
            ("clear-rounds", &self.clear_rounds, set!(whole, |s| hardening_of(s)?.clear_rounds)),
            ("patience", &self.patience, set!(whole, |s| hardening_of(s)?.patience)),
            ("full-every", &self.full_every, set!(whole, |s| certification_of(s)?.full_every)),
            ("offline", &self.offline, set!(real, |s| s.stage.offline)),
            ("stagger", &self.stagger, set!(whole, |s| s.stage.stagger)),
            ("rivals", &self.rivals, set!(whole, |s| s.stage.rivals)),
            ("detection", &self.detection, set!(real, |s| s.faults.detection)),
            ("loss", &self.loss, set!(real, |s| s.faults.loss)),
            ("unknown", &self.unknown, set!(real, |s| s.faults.unknown)),
            ("mana-error", &self.mana_error, set!(real, |s| s.faults.mana_error)),
        ]
    }
}

fn real(_name: &str, value: f64) -> Result<f64> {
    Ok(value)
}

fn zipf_of(setting: &mut Setting) -> Result<(&mut usize, &mut f64)> {
    match &mut setting.mana {
        Mana::Zipf { nodes, s } => Ok((nodes, s)),
        Mana::Table(_) => anyhow::bail!("a mana file sets the nodes and their mana"),
    }
}

fn hardening_of(setting: &mut Setting) -> Result<&mut Hardening> {
    setting
        .rules
        .hardening
        .as_mut()
        .context("the options of the hardened rules need --rules hardened")
}

fn certification_of(setting: &mut Setting) -> Result<&mut Certification> {
    setting.rules.certification.as_mut().context("full-every needs --rules certified")
}

fn contested_factor_of(setting: &mut Setting) -> Result<&mut u32> {
    if setting.rules.is_certified() {
        return Ok(&mut certification_of(setting)?.contested_factor);
    }
    Ok(&mut hardening_of(setting)?.contested_factor)
}

pub(super) fn strategies(names: &[String]) -> Result<Vec<Strategy>> {
    if names.iter().any(|name| name.eq_ignore_ascii_case("all")) {
        return Ok(Strategy::all().to_vec());
    }
    let known = Strategy::all().iter().map(Strategy::to_string).collect::<Vec<_>>().join(", ");
    let parse = |name: &String| {
        Strategy::from_str(name, true)
            .ok()
            .with_context(|| format!("unknown adversary `{name}`: use {known} or all"))
    };
    names.iter().map(parse).collect()
}
