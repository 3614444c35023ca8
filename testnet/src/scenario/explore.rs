//! Searches for violations with twins: keys that two unchanged nodes run, under changing partitions.
//!
//! It generates scenario files as text, so that what it finds replays with `fpcd scenario --virtual`.

use std::{
    path::PathBuf,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use fpc_proto::rules::Rules;
use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha12Rng,
    seq::{IndexedRandom, SliceRandom},
};

use super::{
    compile::compile,
    runner::{Outcome, play},
    virtual_time::VirtualTime,
};
use fpc_daemon::files::text::{self, Access};

const MAX_NODES: usize = 16;
const ROUND_MS: u32 = 250;
/// The spends of each vote: a vote alone, two rivals, three rivals, a chain, and two rivals
/// beside a child of the first.
const CONFLICTS: [&[&[&str]]; 5] = [
    &[&[]],
    &[&["x"], &["x"]],
    &[&["x"], &["x"], &["x"]],
    &[&["x"], &["x", "y"], &["y"]],
    &[&["x"], &["x"], &["y"]],
];

pub struct Search {
    pub nodes: usize,
    pub twins: usize,
    pub rules: String,
    pub duration: Duration,
    /// The most scenarios to play.
    pub count: u64,
    /// That of the first scenario. The others count up.
    pub seed: u64,
    pub out: PathBuf,
}

/// A scenario file in pieces, so that it can be shrunk.
#[derive(Clone)]
struct Case {
    head: String,
    /// Each with its round, its table and its other keys.
    entries: Vec<(u32, &'static str, String)>,
}

impl Case {
    fn text(&self) -> String {
        let entry = |(at, table, keys): &(u32, _, _)| format!("\n[[{table}]]\nat = {at}\n{keys}\n");
        self.head.clone() + &self.entries.iter().map(entry).collect::<String>()
    }

    fn fault(&mut self, at: u32, action: &str, keys: String) {
        self.entries.push((at, "fault", format!("action = {action:?}{keys}")));
    }

    /// Its first violation.
    fn play(&self) -> Result<Option<String>> {
        let scenario = compile(&self.text())?;
        let mut outcome = Outcome::new(&scenario, false);
        let net = VirtualTime::start(&scenario, scenario.seed.unwrap_or(0));
        futures::executor::block_on(play(&scenario, net, &mut outcome))?;
        Ok(outcome.violations.into_values().min().map(|(_, text)| text))
    }

    /// Takes out entries, and rounds between them, for as long as some violation stays.
    fn shrink(mut self, mut violation: String) -> (Self, String) {
        loop {
            let without = (0..self.entries.len()).rev().map(|index| {
                let mut smaller = self.clone();
                smaller.entries.remove(index);
                smaller
            });
            let sooner = self.entries.iter().filter(|it| it.0 > 0).map(|&(from, ..)| {
                let mut smaller = self.clone();
                smaller.entries.iter_mut().for_each(|it| it.0 -= u32::from(it.0 >= from));
                smaller
            });
            match without.chain(sooner).find_map(|it| it.play().ok()?.map(|found| (it, found))) {
                Some(smaller) => (self, violation) = smaller,
                None => return (self, violation),
            }
        }
    }
}

impl Search {
    fn all_nodes(&self) -> Vec<usize> {
        (0..self.nodes + self.twins).collect()
    }

    /// Two sides, or seldom three. Twins are mostly apart, or each would soon be blacklisted.
    fn sides(&self, rng: &mut ChaCha12Rng) -> Vec<Vec<usize>> {
        let count = if rng.random_bool(0.15) { 3 } else { 2 };
        let mut side_of: Vec<_> = (0..self.nodes).map(|_| rng.random_range(0..count)).collect();
        for twin in 0..self.twins {
            side_of.push((side_of[twin] + usize::from(rng.random_bool(0.9))) % count);
        }
        let members =
            |side| self.all_nodes().into_iter().filter(|it| side_of[*it] == side).collect();
        (0..count).map(members).filter(|side: &Vec<_>| !side.is_empty()).collect()
    }

    fn disturb(&self, case: &mut Case, at: u32, rng: &mut ChaCha12Rng) {
        let node = rng.random_range(0..self.nodes + self.twins);
        match rng.random_range(0..12) {
            0 | 1 => case.fault(at, "restart", format!("\nnodes = {node}")),
            2 => case.fault(at, "partition", format!("\nnodes = {node}\none_way = true")),
            3..=6 => {
                let (jitter_ms, loss) = (rng.random_range(1..=ROUND_MS), rng.random_range(0..3));
                let keys = format!("\nnodes = \"all\"\njitter_ms = {jitter_ms}\nloss = 0.{loss}");
                case.fault(at, "link", keys)
            }
            7 => {
                // The honest nodes' sum never falls, so that the twins' share never grows.
                let mut mana = vec![1; self.nodes];
                mana[self.twins..].fill_with(|| rng.random_range(0..=3));
                while mana.iter().sum::<usize>() < self.nodes {
                    mana[rng.random_range(self.twins..self.nodes)] += 1;
                }
                case.fault(at, "table", format!("\nnodes = \"all\"\nmana = {mana:?}"))
            }
            _ => {}
        }
    }

    fn generate(&self, seed: u64) -> Case {
        let rng = &mut ChaCha12Rng::seed_from_u64(seed);
        let (Self { nodes, rules, .. }, twins) = (self, Vec::from_iter(0..self.twins));
        // The older rules finalize only after many rounds.
        let pace = if rules == "certified" { 1 } else { 4 };
        let head = format!(
            "version = 1\nseed = {seed}\npatience_rounds = {}\n\n[network]\nnodes = {nodes}\ntwins = {twins:?}\nround_ms = {ROUND_MS}\n\n[protocol]\nrules = {rules:?}\n",
            12 * pace
        );
        let (mut case, mut at) = (Case { head, entries: Vec::new() }, 0);
        let conflict = CONFLICTS[rng.random_range(0..CONFLICTS.len())];
        let has_child = rules == "certified" && conflict == CONFLICTS[4];
        let mut unseen = vec![Vec::from_iter(0..conflict.len()); self.nodes + self.twins];
        for phase in (0..rng.random_range(2..=6)).rev() {
            let sides = if phase == 0 { vec![self.all_nodes()] } else { self.sides(rng) };
            case.fault(at, "heal", String::new());
            sides[1..]
                .iter()
                .for_each(|it| case.fault(at, "partition", format!("\nnodes = {it:?}")));
            self.disturb(&mut case, at, rng);
            for side in &sides {
                let mut votes = Vec::from_iter(0..conflict.len());
                votes.shuffle(rng);
                for vote in votes.into_iter().take(if phase == 0 { conflict.len() } else { 1 }) {
                    let mut gets = side.clone();
                    gets.retain(|node| {
                        unseen[*node].contains(&vote) && (phase == 0 || rng.random_bool(0.85))
                    });
                    gets.iter().for_each(|node| unseen[*node].retain(|it| *it != vote));
                    let opinions: &[_] = match conflict.len() {
                        1 => &["like", "dislike"],
                        _ => &["like", "like", "like", "like", "dislike", "invalid"],
                    };
                    let (opinion, spends) =
                        (opinions[rng.random_range(0..opinions.len())], conflict[vote]);
                    let parents = if has_child && vote == 2 { "\nparents = [\"v0\"]" } else { "" };
                    let keys = format!(
                        "name = \"v{vote}\"\nspends = {spends:?}{parents}\n{opinion} = {gets:?}"
                    );
                    case.entries.extend((!gets.is_empty()).then_some((at, "vote", keys)));
                }
            }
            at += [1, 1, 1, 2, 2, 4].choose(rng).unwrap_or(&1) * pace;
        }
        case
    }

    pub fn run(mut self) -> Result<()> {
        let (nodes, twins) = (self.nodes, self.twins);
        ensure!((2..=MAX_NODES).contains(&nodes), "--nodes must be from 2 to {MAX_NODES}");
        ensure!(twins < nodes, "--twins must be less than --nodes, so that some node is honest");
        self.rules = Rules::named(&self.rules)
            .map(|rules| rules.name().into())
            .with_context(|| format!("--rules must be one of {}", Rules::NAMES.join(", ")))?;
        let (began, next, found) = (Instant::now(), AtomicU64::new(0), OnceLock::new());
        let search = || {
            let mut played = 0;
            while began.elapsed() < self.duration && found.get().is_none() {
                let number = next.fetch_add(1, Ordering::Relaxed);
                if number >= self.count {
                    break;
                }
                // A TOML number has 63 bits.
                let seed = self.seed.wrapping_add(number) & (u64::MAX >> 1);
                let case = self.generate(seed);
                if let Some(result) = case.play().transpose() {
                    _ = found.set((seed, case, result));
                }
                played += 1;
            }
            played
        };
        let played: u64 = std::thread::scope(|scope| {
            let threads = std::thread::available_parallelism().map_or(1, usize::from);
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(search)).collect();
            workers
                .into_iter()
                .map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .sum()
        });
        let seconds = began.elapsed().as_secs_f64();
        say!(
            "Played {played} scenarios in {seconds:.1} s, {:.0} a second.",
            played as f64 / seconds
        );
        let Some((seed, case, result)) = found.into_inner() else {
            say!("No violation.");
            return Ok(());
        };
        let violation =
            result.with_context(|| format!("the scenario of seed {seed} cannot be played"))?;
        let (case, violation) = case.shrink(violation);
        text::write(&self.out, &format!("# {violation}\n{}", case.text()), Access::Public)?;
        let file = self.out.display();
        bail!("seed {seed}: {violation}; `fpcd scenario {file} --virtual` plays and draws it")
    }
}
