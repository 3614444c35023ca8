//! The properties of the certified rules, of parents and of the log, on every seed.
//!
//! The network's referee asserts agreement as it runs. The others are asserted once the faults end.

use fpc_lab::{
    adversary::{Script, Strategy},
    virtual_net::{Disk, Setup, Terms, VirtualNet, Weather},
};
use fpc_proto::{
    Opinion::{self, Dislike, Like},
    Spends,
    engine::{Config, Engine},
    mana::{Electorate, Gossipers, is_quorum},
    parent_spend,
    rules::{Certification, Ratio, Rules},
    votes::{self, Archive, Submission},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng, seq::IndexedRandom};

use crate::*;

const PATIENCE_ROUNDS: u64 = 600;

/// What the ledgers think of a vote, its rivals aside.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Merit {
    Valid,
    Disliked,
    Invalid,
    /// Each ledger likes it, dislikes it or calls it invalid.
    Disputed,
}

#[derive(Debug, Clone)]
struct Transaction {
    merit: Merit,
    /// With those that stand for its parents.
    spends: Spends,
    parents: Vec<usize>,
    /// The ledgers that ever get it.
    holders: Vec<usize>,
    /// A ledger that gives it other spends.
    mistaken: Option<usize>,
}

struct Run {
    seed: u64,
    rng: ChaCha12Rng,
    net: VirtualNet,
    mana: Vec<u64>,
    /// Those that the ledgers put, with the first one. In none has the adversary a third.
    tables: Vec<Vec<u64>>,
    /// An earlier disk of node 0, if the adversary leaves room for one node to lose its own.
    backup: Option<Disk>,
    is_sampled: bool,
    /// Whether the amendments of the terms have checkpoints.
    wants_log: bool,
    transactions: Vec<Transaction>,
    /// By honest node, in the order in which its ledger saw them.
    ledgers: Vec<Vec<Submission>>,
}

fn setup(seed: u64, rng: &mut ChaCha12Rng) -> Setup {
    let is_sampled = seed % 5 == 4;
    let honest = rng.random_range(if is_sampled { 5..=8 } else { 3..=5 });
    let mut setup = Setup::new(seed, (0..honest).map(|_| rng.random_range(10..30) * 10).collect());
    let certification =
        Some(Certification { contested_factor: 3, full_every: rng.random_range(3..=8) });
    setup.rules = if is_sampled {
        Rules { k: 1, certification, ..Rules::CERTIFIED }
    } else {
        Rules::CERTIFIED
    };
    setup.gossipers = Gossipers::Top(rng.random_range(0..3));
    (setup.checkpoints, setup.sparse_briefs) = (seed % 8 >= 4, seed % 7 == 6);
    setup.max_idle_rounds = *[3, 3600].choose(rng).unwrap();
    if rng.random() {
        setup.vlist_probability = Ratio::from_millionths(0);
    }
    // Together they have just under a third, or less. Flooding is slow to simulate, and has its own test.
    let most = (setup.mana.iter().sum::<u64>() - 1) / 2;
    let (mana, count) =
        (most.min(rng.random_range(most / 2..most * 2)), *[0, 1, 1, 1, 2].choose(rng).unwrap());
    let lying =
        Strategy::ALL.map(|(strategy, _)| strategy).into_iter().filter(|it| *it != Strategy::Flood);
    let strategy = *lying
        .flat_map(|it| vec![it; if it.sets_opinions() { 3 } else { 1 }])
        .collect::<Vec<_>>()
        .choose(rng)
        .unwrap();
    for adversary in honest..honest + count {
        setup.mana.push(mana / count as u64);
        setup.adversaries.insert(adversary, Script::always(strategy));
    }
    setup
}

/// In every other run the mana moves, also to and from nodes that have none.
fn tables(setup: &Setup, rng: &mut ChaCha12Rng) -> Vec<Vec<u64>> {
    let (adversaries, count) = (setup.adversaries.len(), setup.seed % 2 * 2);
    let table = |_| {
        let mut mana: Vec<u64> = (adversaries..setup.mana.len())
            .map(|_| *[0, 100, 150, 200, 900].choose(rng).unwrap())
            .collect();
        mana[1] += 100;
        let share = (mana.iter().sum::<u64>() - 1) / 2 / adversaries.max(1) as u64;
        mana.extend((0..adversaries).map(|_| *[0, share, share].choose(rng).unwrap()));
        mana
    };
    [setup.mana.clone()].into_iter().chain((0..count).map(table)).collect()
}

/// Four votes without a rival, then six on four coins, in sets and chains. With a log, five children of those six follow.
fn transactions(honest: usize, has_log: bool, rng: &mut ChaCha12Rng) -> Vec<Transaction> {
    use Merit::*;
    let transaction = |number: usize| {
        let (merits, coins): (&[_], Vec<_>) = match number {
            0..2 => (&[Valid, Disliked, Invalid, Disputed], vec![]),
            2..4 => (&[Valid, Disliked, Invalid, Disputed], vec![10 + number]),
            10.. if rng.random() => (&[Valid, Valid, Valid, Valid, Invalid], vec![10 + number]),
            _ => (
                &[Valid, Valid, Valid, Valid, Invalid, Disputed],
                (0..rng.random_range(1..=2)).map(|_| rng.random_range(0..4)).collect(),
            ),
        };
        let count = if number < 10 { 0 } else { rng.random_range(1..=2) };
        let parents: Vec<_> = (0..count).map(|_| rng.random_range(4..number)).collect();
        let bonds = parents.iter().map(|it| parent_spend(vote(number as u32), vote(*it as u32)));
        let reach = if rng.random_bool(0.2) { 0.5 } else { 1.0 };
        Transaction {
            merit: *merits.choose(rng).unwrap(),
            spends: coins.iter().map(|coin| format!("coin {coin}")).chain(bonds).collect(),
            parents,
            holders: (0..honest).filter(|_| rng.random_bool(reach)).collect(),
            mistaken: (number < 4 && rng.random_bool(0.1)).then(|| rng.random_range(0..honest)),
        }
    };
    (0..if has_log { 15 } else { 10 }).map(transaction).collect()
}

/// It has won under the older rules, in a network that began with those.
const OLD_VOTE: u32 = 100;

/// The faults begin with the move to the certified rules.
fn adopted(setup: Setup) -> VirtualNet {
    let (rules, nodes) = (setup.rules, setup.mana.len());
    let mut net = VirtualNet::new(Setup { rules: Rules::HARDENED, ..setup });
    (net.honest().len()..nodes).for_each(|adversary| net.crash(adversary));
    for node in net.honest() {
        net.submit(node, vec![spending(vote(OLD_VOTE), Like, 100..101)]);
    }
    assert!(net.settle(100));
    net.adopt_certified_rules(rules);
    (0..nodes).for_each(|node| net.start(node));
    net
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = ChaCha12Rng::seed_from_u64(seed);
        let setup = setup(seed, &mut rng);
        let (mana, honest) = (setup.mana.clone(), setup.mana.len() - setup.adversaries.len());
        let (is_sampled, transactions) =
            (!setup.rules.are_few(mana.len()), transactions(honest, setup.checkpoints, &mut rng));
        let (tables, adopts) =
            (tables(&setup, &mut rng), !setup.checkpoints && seed.is_multiple_of(3));
        let net = if adopts { adopted(setup) } else { VirtualNet::new(setup) };
        let is_light = |mana: &Vec<u64>| {
            (mana[0] + mana[honest..].iter().sum::<u64>()) * 3 < mana.iter().sum()
        };
        let backup = tables.iter().all(is_light).then(|| net.disk(0).clone());
        Self {
            seed,
            rng,
            net,
            tables,
            backup,
            mana,
            is_sampled,
            wants_log: seed % 8 >= 2,
            transactions,
            ledgers: vec![Vec::new(); honest],
        }
    }

    /// A ledger likes what it sees first. It repeats what a crash may have lost, but never reopens an
    /// undecided vote: the nodes must do that by themselves.
    fn give(&mut self, node: usize, number: usize) {
        let (id, Transaction { merit, spends, holders, mistaken, .. }) =
            (vote(number as u32), &self.transactions[number]);
        let ledger = &mut self.ledgers[node];
        if holders.contains(&node) && ledger.iter().all(|known| known.id != id) {
            let merit = match merit {
                Merit::Disputed if number < 4 => {
                    *[Merit::Valid, Merit::Disliked, Merit::Invalid].choose(&mut self.rng).unwrap()
                }
                Merit::Disputed => *[Merit::Valid, Merit::Invalid].choose(&mut self.rng).unwrap(),
                merit => *merit,
            };
            let is_second = ledger
                .iter()
                .any(|known| known.opinion == Like && known.spends.shares_one_with(spends));
            let spends = if *mistaken == Some(node) {
                [format!("mistake {number}")].into_iter().collect()
            } else {
                spends.clone()
            };
            let opinion = Opinion::like_if(merit == Merit::Valid && !is_second);
            ledger.push(Submission {
                id,
                opinion,
                invalid: merit == Merit::Invalid,
                spends,
                corrects: false,
            });
        }
        let lost = ledger.iter().filter(|it| self.net.vote(node, it.id).is_none());
        // One by one, since a vote whose spends the node has corrected is refused.
        lost.cloned()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|vote| self.net.submit(node, vec![vote]));
    }

    fn suffer(&mut self) {
        let (honest, rng) = (self.ledgers.len(), &mut self.rng);
        self.net.weather = Weather {
            loss: *[0.0, 0.05, 0.3].choose(rng).unwrap(),
            delay_ms: 1..=*[20, 200, 700].choose(rng).unwrap(),
            disk_ms: 1..=*[10, 300, 1500].choose(rng).unwrap(),
            beacon_runs: true,
        };
        for _ in 0..rng.random_range(0..60) {
            let (net, rng) = (&mut self.net, &mut self.rng);
            let node = rng.random_range(0..honest);
            match rng.random_range(0..45) {
                0 => net.crash(node),
                1..=3 => {
                    net.crash(node);
                    net.start(node);
                }
                4 => net
                    .partition(&(0..self.mana.len()).filter(|_| rng.random()).collect::<Vec<_>>()),
                5..=7 => net.heal(),
                8 => net.skew(node, rng.random_range(-6000..6000)),
                9..=11 => net.skew(node, rng.random_range(-80..80)),
                12 | 29..=31 => {
                    let table = self.tables.choose(rng).unwrap();
                    (0..honest)
                        .filter(|_| rng.random_bool(0.85))
                        .for_each(|node| net.put_table(node, table));
                }
                32 => self.backup.iter_mut().for_each(|backup| *backup = net.disk(0).clone()),
                33 => self.backup.iter().for_each(|backup| {
                    net.restore(0, backup.clone());
                    net.start(0);
                }),
                34 => {
                    let Config { rules, gossipers, .. } = net.config();
                    let vlist_probability =
                        Ratio::from_millionths(rng.random_range(1..3) * 100_001);
                    let terms =
                        Terms { rules, gossipers, vlist_probability, checkpoints: self.wants_log };
                    (0..honest)
                        .filter(|_| rng.random_bool(0.9))
                        .for_each(|it| net.approve(it, terms));
                }
                35 => net.prune(node),
                13 => net.weather.beacon_runs = false,
                14..=17 => net.weather.beacon_runs = true,
                18 => net.run_rounds(8),
                19..=28 => {
                    let number = rng.random_range(0..self.transactions.len());
                    let given: Vec<_> = (0..honest).filter(|_| rng.random_bool(0.6)).collect();
                    given.into_iter().for_each(|node| self.give(node, number));
                }
                _ => (0..3).for_each(|_| {
                    let number = self.rng.random_range(0..self.transactions.len());
                    self.give(node, number);
                }),
            }
            self.net.run_ms(self.rng.random_range(0..600));
        }
    }

    /// In each table, since an amendment may still be hidden.
    fn is_quorum(&self, nodes: &[usize]) -> bool {
        self.tables.iter().all(|mana| {
            is_quorum(
                nodes.iter().map(|node| u128::from(mana[*node])).sum(),
                mana.iter().sum::<u64>().into(),
            )
        })
    }

    /// Returns whether all these nodes come to sign by the table that they all put.
    fn agree_on_a_table(&mut self, up: &[usize]) -> bool {
        let mana = self.tables.last().unwrap();
        let table = self.net.table(mana);
        let has_moved = |engine: &Engine| {
            **engine.electorate().unwrap().table() == table && engine.catching_up().is_none()
        };
        (0..PATIENCE_ROUNDS / 20).any(|_| {
            up.iter().for_each(|node| self.net.put_table(*node, mana));
            self.net
                .run_until(20, |net| up.iter().all(|node| net.engine(*node).is_some_and(has_moved)))
        })
    }

    /// Ends the faults, though a node that no quorum needs may stay away. Returns those that are up.
    fn recover(&mut self) -> Vec<usize> {
        self.net.weather = Weather::default();
        self.net.heal();
        let mut up: Vec<_> = (0..self.ledgers.len()).collect();
        if self.is_quorum(&up[1..]) && self.rng.random() {
            self.net.crash(up.remove(0));
        }
        for &node in &up {
            self.net.skew(node, 0);
            self.net.start(node);
            let (first, count) =
                (self.rng.random_range(0..self.transactions.len()), self.transactions.len());
            (first..count).chain(0..first).for_each(|number| self.give(node, number));
        }
        up
    }

    /// The nodes on which the vote must end.
    fn due(&self, number: usize, up: &[usize]) -> Vec<usize> {
        let Transaction { holders, mistaken, parents, .. } = &self.transactions[number];
        let mut holders: Vec<_> =
            holders.iter().copied().filter(|node| up.contains(node)).collect();
        parents
            .iter()
            .for_each(|parent| holders.retain(|node| self.due(*parent, up).contains(node)));
        let agreeing: Vec<_> =
            holders.iter().copied().filter(|node| Some(*node) != *mistaken).collect();
        if self.is_quorum(&agreeing) { holders } else { Vec::new() }
    }

    /// What a failure needs to be understood.
    fn describe(&self) -> String {
        let describe = |(number, transaction): (usize, &Transaction)| {
            let state = |node| {
                let record = self.net.vote(node, vote(number as u32))?;
                record.certified.as_ref().map(|it| (record.status, it.leaning, it.lock))
            };
            let Transaction { merit, spends, holders, .. } = transaction;
            let states: Vec<_> = self.net.honest().into_iter().map(state).collect();
            format!("{number} {merit:?} {:?} given to {holders:?}: {states:?}\n", spends.texts())
        };
        format!(
            "mana {:?}\n{:?}\n",
            self.tables,
            (0..self.mana.len())
                .map(|node| self
                    .net
                    .engine(node)
                    .map(|it| (it.electorate().unwrap().epoch(), it.catching_up())))
                .collect::<Vec<_>>()
        ) + &self.transactions.iter().enumerate().map(describe).collect::<String>()
    }

    fn check(&self, number: usize, up: &[usize]) {
        let (seed, id, this) = (self.seed, vote(number as u32), &self.transactions[number]);
        let decided = |number: usize| {
            self.net
                .honest()
                .into_iter()
                .find_map(|node| self.net.decision(node, vote(number as u32)))
        };
        let is_rival = |other: &usize| {
            *other != number && self.transactions[*other].spends.shares_one_with(&this.spends)
        };
        let rivals: Vec<_> = (0..self.transactions.len()).filter(is_rival).collect();

        let is_exact = !self.is_sampled || !this.spends.ids().is_empty();
        match (this.merit, decided(number)) {
            (_, decision) if this.parents.iter().any(|it| decided(*it) == Some(Dislike)) => {
                return assert_ne!(
                    decision,
                    Some(Like),
                    "seed {seed}: vote {number} outlived a parent"
                );
            }
            (Merit::Invalid, decision) => {
                assert_ne!(decision, Some(Like), "seed {seed}: invalid vote {number} won")
            }
            (Merit::Valid, Some(Dislike)) if is_exact => {
                let winner = self
                    .net
                    .honest()
                    .into_iter()
                    .find_map(|node| self.net.vote(node, id)?.lost_to());
                assert!(
                    rivals.iter().any(|rival| Some(vote(*rival as u32)) == winner),
                    "seed {seed}: valid vote {number} lost to nobody"
                );
            }
            (Merit::Disliked, decision) if is_exact => {
                assert_ne!(decision, Some(Like), "seed {seed}: vote {number} was overturned")
            }
            _ => {}
        }

        let Some(engine) = self.net.engine(up[0]) else { panic!("seed {seed}: a node is down") };
        let founders = engine.founders().unwrap();
        for node in
            self.net.honest().into_iter().filter(|node| self.net.decision(*node, id).is_some())
        {
            let (disk, winner) =
                (self.net.disk(node), self.net.vote(node, id).and_then(|it| it.lost_to()));
            let certificate = votes::certificate(id, founders, disk);
            // `check_log` proves it.
            if certificate.is_none() && disk.log().position(&winner.unwrap_or(id)).is_some() {
                continue;
            }
            let certificate =
                engine.issue(certificate.unwrap_or_else(|| {
                    panic!("seed {seed}: node {node} cannot prove vote {number}")
                }));
            assert_eq!(
                (certificate.id, Some(certificate.opinion)),
                (id, decided(number)),
                "seed {seed}"
            );
            assert!(certificate.spends == this.spends || this.mistaken.is_some(), "seed {seed}");
            assert_eq!(
                certificate.verify(&electorate(founders, disk, certificate.epoch)),
                Ok(()),
                "seed {seed}"
            );
        }
    }

    /// Every winner that stays gets its position on all these nodes, and each can prove it.
    fn check_log(&mut self, up: &[usize]) {
        let seed = self.seed;
        let is_whole = |net: &VirtualNet| {
            up.iter().all(|node| {
                let (disk, first) = (net.disk(*node), net.disk(up[0]));
                disk.log().head().is_none_or(|head| {
                    head.certified == head.number && disk.log().unordered(1).is_empty()
                }) && disk.log().head() == first.log().head()
            })
        };
        assert!(
            self.net.run_until(PATIENCE_ROUNDS, is_whole),
            "seed {seed}: the logs stall\n{}",
            self.describe()
        );
        for &node in up {
            let (disk, founders) =
                (self.net.disk(node), self.net.engine(node).unwrap().founders().unwrap());
            assert_ne!(self.net.decision(node, vote(OLD_VOTE)), Some(Dislike), "seed {seed}");
            for (position, id) in (1..).zip(&disk.order.winners) {
                let proof =
                    disk.log().inclusion(position, disk.log().head().unwrap().number).unwrap();
                let verdict = proof.verify(&electorate(founders, disk, proof.certificate.epoch));
                assert_eq!((proof.id, verdict), (*id, Ok(())), "seed {seed}");
            }
        }
    }
}

fn electorate(founders: &Electorate, disk: &Disk, epoch: u64) -> Electorate {
    let mut chain = disk.amendments[..epoch as usize].iter();
    chain.try_fold(founders.clone(), |ended, it| it.verify_amendment(&ended)).unwrap()
}

#[test]
fn agreement_validity_progress_one_winner_proof_and_one_order_hold_on_every_seed() {
    for_seeds(300, |seed| {
        let mut run = Run::new(seed);
        run.suffer();
        let up = run.recover();
        assert!(
            run.agree_on_a_table(&up),
            "seed {seed}: the table does not move\n{}",
            run.describe()
        );
        let numbers = 0..run.transactions.len();
        let due: Vec<_> = numbers
            .clone()
            .flat_map(|n| run.due(n, &up).into_iter().map(move |node| (node, n)))
            .collect();
        let open = |net: &VirtualNet| {
            due.iter()
                .filter(|(node, n)| net.decision(*node, vote(*n as u32)).is_none())
                .collect::<Vec<_>>()
        };
        let ends = run.net.run_until(PATIENCE_ROUNDS, |net| open(net).is_empty());
        assert!(
            ends,
            "seed {seed}: still open, by node and vote: {:?}\n{}",
            open(&run.net),
            run.describe()
        );
        numbers.for_each(|number| run.check(number, &up));
        run.check_log(&up);
        for node in run.net.honest() {
            let suspended = &run.net.counts(node).suspended;
            assert!(
                run.net.honest().iter().all(|peer| !suspended.contains(&run.net.id(*peer))),
                "seed {seed}: {:?}",
                run.net.counts(node).refusals
            );
        }
    });
}
