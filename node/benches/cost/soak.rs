//! A long run with double spends, `kill -9`, and adversaries of which one floods.

use std::collections::HashMap;

use anyhow::Result;
use fpc_client::{EventKind, NewVote, Opinion};
use fpc_daemon::clock::unix_ms;
use fpc_lab::adversary::{Script, Strategy};
use fpc_testnet::Plan;

use crate::rig::{Rig, memory_mb, report, sleep_until, vote_id};

const HONEST: usize = 6;
const SPENDS_PER_SECOND: u64 = 10;
const KILL_EVERY_SECONDS: u64 = 20;
const DRAIN_SECONDS: u64 = 60;

/// A node's ledger: what it still has to submit, and the decisions that it has been told.
#[derive(Default)]
struct Ledger {
    backlog: Vec<NewVote>,
    cursor: u64,
    decisions: HashMap<String, Opinion>,
    changed: usize,
}

impl Ledger {
    async fn sync(&mut self, client: &fpc_client::Client) -> Result<(), fpc_client::Error> {
        client.submit(&self.backlog).await?;
        self.backlog.clear();
        let (last, mut events) =
            (client.status().await?.last_event, client.events(Some(self.cursor)).await?);
        while self.cursor < last {
            let event = events.next().await?;
            self.cursor = event.seq;
            if let (EventKind::Decision, Some(opinion)) = (event.kind, event.opinion) {
                self.changed += usize::from(self.decisions.insert(event.id, opinion).is_some());
            }
        }
        Ok(())
    }
}

pub async fn run(minutes: u64) -> Result<()> {
    let strategies = [Strategy::ManaIvs, Strategy::Flood, Strategy::Berserk];
    let mut plan = Plan::new(HONEST + strategies.len(), 500);
    plan.adversaries = (HONEST..).zip(strategies.map(Script::always)).collect();
    plan.mana = Some([vec![3; HONEST], vec![1; strategies.len()]].concat());
    plan.settings.keep_decisions = "3m".parse().ok();
    let mut rig = Rig::start(&plan).await?;
    let mut ledgers: Vec<_> = (0..HONEST).map(|_| Ledger::default()).collect();
    let (start_ms, seconds) = (unix_ms(), minutes * 60);

    println!("minute  memory of node 0, which is never killed  its database");
    for second in 0..seconds + DRAIN_SECONDS {
        sleep_until(start_ms + second * 1000).await;
        for (node, ledger) in ledgers.iter_mut().enumerate() {
            let numbers =
                2 * second * SPENDS_PER_SECOND..2 * (second + 1).min(seconds) * SPENDS_PER_SECOND;
            ledger.backlog.extend(numbers.map(|number| {
                let opinion = if (number + node as u64).is_multiple_of(2) {
                    Opinion::Like
                } else {
                    Opinion::Dislike
                };
                NewVote::new(vote_id(number), opinion).spending([(number / 2).to_string()])
            }));
            match ledger.sync(&rig.net.nodes[node].client).await {
                Err(error) if !error.is_transient() => return Err(error.into()),
                _ => {}
            }
        }
        if second < seconds && second % KILL_EVERY_SECONDS == 0 {
            let victim =
                &mut rig.net.nodes[1 + (second / KILL_EVERY_SECONDS) as usize % (HONEST - 1)];
            victim.kill().await;
            victim.start().await?;
        }
        if second % 120 == 0 && second <= seconds {
            let memory = rig
                .pids()
                .next()
                .map(|pid| memory_mb(pid, "VmRSS"))
                .transpose()?
                .unwrap_or(f64::NAN);
            let disk = rig.net.nodes[0].member.home.database().metadata()?.len() as f64 / 1e6;
            println!("{:6}  {memory:36.1} MB  {disk:9.1} MB", second / 60);
        }
    }

    let spends = seconds * SPENDS_PER_SECOND;
    let outcome = |ledger: &Ledger, spend: u64| {
        [0, 1].map(|side| ledger.decisions.get(&vote_id(2 * spend + side)).copied())
    };
    let is_settled = |spend: &u64| {
        let first = outcome(&ledgers[0], *spend);
        matches!(first, [Some(one), Some(other)] if one != other)
            && ledgers.iter().all(|ledger| outcome(ledger, *spend) == first)
    };
    println!("{spends} double spends, {} kills", seconds / KILL_EVERY_SECONDS);
    report(
        "spends without the same one winner on every node",
        (0..spends).filter(|spend| !is_settled(spend)).count() as f64,
        0.0,
    );
    report(
        "decisions reported twice",
        ledgers.iter().map(|ledger| ledger.changed).sum::<usize>() as f64,
        0.0,
    );
    let listed = rig.net.nodes[0].client.blacklist().await?;
    let framed = rig
        .net
        .honest()
        .filter(|node| listed.iter().any(|entry| entry.id == node.member.id.to_string()));
    report("honest nodes blacklisted", framed.count() as f64, 0.0);
    Ok(())
}
