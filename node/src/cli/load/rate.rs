//! `fpcd load --rate`: offers votes at a steady rate, and reports what the network made of them.

use std::{cell::RefCell, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use fpc_client::{Client, Error, EventKind};
use fpc_daemon::signals::Stop;
use fpc_proto::{OrderedMap, VoteId};
use futures::future::try_join_all;
use serde::Serialize;
use tokio::{
    sync::Notify,
    time::{Instant, Interval, MissedTickBehavior, interval_at, sleep},
};

use super::{
    latencies::Latencies,
    traffic::{Queue, Spend, body},
};
use crate::cli::print_json;

/// A node is behind if it has a quarter of a second's spends left to take, within these bounds.
const BEHIND_LEN: (usize, usize) = (1536, 8192);
/// With equal requests, a node that is twice as far behind gets this many at once, or it could never gain on the others.
const REQUESTS_WHEN_BEHIND: usize = 4;
/// Spends are also dropped past this in one batch; a shorter --batch-ms offers more.
const MAX_BATCH_LEN: usize = 4096;
/// It stops waiting for the last decisions once none has come for this long.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[group(requires = "rate")]
pub struct Rate {
    /// Offer this many spends a second to every node, and report on the first node's decisions
    #[arg(long, required = false, conflicts_with = "every_ms", value_name = "PER_SECOND", value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    rate: u64,
    /// The share of them that are double spends, of which each node likes one at random [default: 0]
    #[arg(long, value_name = "SHARE")]
    contested: Option<f64>,
    /// Let only this many nodes see the second side of each double spend first
    #[arg(long, requires = "contested", value_name = "NODES")]
    minority: Option<usize>,
    /// How long to offer them [default: 30]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=31_536_000))]
    seconds: Option<u64>,
    /// Let each node hear each spend at its own moment, up to this long after its birth, as ledgers do. Without it, all get the same requests
    #[arg(long, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..=60_000))]
    spread_ms: Option<u64>,
    /// The time between two requests to a node [default: 100, or 10 with --spread-ms]
    #[arg(long, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..=60_000))]
    batch_ms: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    offered: u64,
    /// Never sent, as the nodes were behind.
    dropped: u64,
    /// Requests that got 429, and were repeated.
    refused: u64,
    decided: u64,
    unfinished: usize,
    per_second: f64,
    mean_ms: f64,
    p50_ms: usize,
    p99_ms: usize,
    uncontested_mean_ms: f64,
}

struct Run {
    began: Instant,
    queues: Vec<Queue>,
    /// By its id, when more than 2/3 of the nodes hear each unfinished spend, and whether it is contested.
    open: OrderedMap<VoteId, (Instant, bool)>,
    latencies: Latencies,
    uncontested: Latencies,
    last_decision: Instant,
    report: Report,
}

impl Run {
    fn now_ms(&self) -> u64 {
        self.began.elapsed().as_millis() as u64
    }

    fn add_spend(&mut self, picks: Option<u64>, mut heard_ms: impl FnMut() -> u64) {
        let spend = Rc::new(Spend::new(picks));
        let mut moments = Vec::from_iter(self.queues.iter().map(|_| heard_ms()));
        self.queues.iter_mut().zip(&moments).for_each(|(queue, at_ms)| queue.push(&spend, *at_ms));
        let since = self.began + Duration::from_millis(of_a_quorum(&mut moments));
        self.open.insert(spend.id, (since, picks.is_some()));
    }

    fn note_decision(&mut self, id: &str) {
        let open = id.parse().ok().and_then(|id: VoteId| self.open.swap_remove_front(&id));
        let Some((since, is_contested)) = open else { return };
        self.last_decision = Instant::now();
        self.latencies.add(self.last_decision - since);
        if !is_contested {
            self.uncontested.add(self.last_decision - since);
        }
    }

    fn is_over(&self) -> bool {
        self.open.is_empty() && self.queues.iter().all(Queue::is_empty)
    }
}

/// The least value that more than 2/3 of the nodes do not exceed.
fn of_a_quorum<T: Ord + Copy>(values: &mut [T]) -> T {
    *values.select_nth_unstable(values.len() * 2 / 3).1
}

async fn deliver(
    run: &RefCell<Run>,
    (node, client): (usize, &Client),
    spends: &[Rc<Spend>],
) -> Result<()> {
    loop {
        match client.submit_json(body(spends, node)).await {
            Ok(()) => {
                run.borrow_mut().queues[node].note_accepted(spends.len());
                return Ok(());
            }
            Err(Error::Refused { status: 429, retry_after, .. }) => {
                run.borrow_mut().report.refused += 1;
                sleep(retry_after.unwrap_or_default().min(PATIENCE)).await;
            }
            Err(error) if error.is_transient() => {
                eprintln!("{error}");
                sleep(Duration::from_secs(1)).await;
            }
            Err(error) => return Err(error.into()),
        }
    }
}

impl Rate {
    fn batch_ms(&self) -> u64 {
        self.batch_ms.unwrap_or(if self.spread_ms.is_some() { 10 } else { 100 })
    }

    fn picks(&self, nodes: usize) -> u64 {
        let Some(minority) = self.minority else { return rand::random() };
        let first = rand::random_range(0..nodes);
        (first..first + minority.min(nodes)).fold(0, |picks, node| picks | 1 << (node % nodes % 64))
    }

    fn timer(&self, first: Instant) -> Interval {
        let mut timer = interval_at(first, Duration::from_millis(self.batch_ms()));
        timer.set_missed_tick_behavior(MissedTickBehavior::Skip);
        timer
    }

    fn behind_len(&self) -> usize {
        (self.rate as usize / 4).clamp(BEHIND_LEN.0, BEHIND_LEN.1)
    }

    /// Posts each batch as a request of its own, so that all nodes get the same ones.
    async fn post_batches(
        &self,
        (run, news): (&RefCell<Run>, &Notify),
        (node, client): (usize, &Client),
    ) -> Result<()> {
        loop {
            let now_ms = run.borrow().now_ms();
            let is_behind = run.borrow().queues[node].backlog(now_ms) > 2 * self.behind_len();
            let requests = (0..if is_behind { REQUESTS_WHEN_BEHIND } else { 1 })
                .map(|_| run.borrow_mut().queues[node].take(1, now_ms));
            let requests = Vec::from_iter(requests.filter(|it| !it.is_empty()));
            if requests.is_empty() {
                news.notified().await;
            }
            try_join_all(requests.iter().map(|it| deliver(run, (node, client), it))).await?;
        }
    }

    /// Posts all that the ledger has heard, by a timer of its own.
    async fn post_heard(&self, run: &RefCell<Run>, (node, client): (usize, &Client)) -> Result<()> {
        let phase = Duration::from_millis(rand::random_range(0..self.batch_ms()));
        let mut timer = self.timer(run.borrow().began + phase);
        loop {
            timer.tick().await;
            let now_ms = run.borrow().now_ms();
            let spends = run.borrow_mut().queues[node].take(MAX_BATCH_LEN, now_ms);
            if !spends.is_empty() {
                deliver(run, (node, client), &spends).await?;
            }
        }
    }

    async fn offer(&self, run: &RefCell<Run>, news: &Notify) {
        let (all, contested) = (self.rate * self.seconds.unwrap_or(30), self.contested);
        let mut timer = self.timer(run.borrow().began);
        while run.borrow().report.offered < all {
            timer.tick().await;
            let run = &mut *run.borrow_mut();
            let now_ms = run.now_ms();
            let due = (now_ms.saturating_mul(self.rate) / 1000).min(all);
            let count = due - std::mem::replace(&mut run.report.offered, due);
            let mut backlogs = Vec::from_iter(run.queues.iter().map(|it| it.backlog(now_ms)));
            let is_behind = of_a_quorum(&mut backlogs) > self.behind_len();
            let taken = if is_behind { 0 } else { count.min(MAX_BATCH_LEN as u64) };
            run.report.dropped += count - taken;
            for _ in 0..taken {
                let picks = rand::random_bool(contested.unwrap_or(0.0))
                    .then(|| self.picks(run.queues.len()));
                let born_ms = now_ms + rand::random_range(0..self.batch_ms());
                let heard_ms = |spread_ms| born_ms + rand::random_range(0..=spread_ms);
                run.add_spend(picks, || self.spread_ms.map_or(now_ms, heard_ms));
            }
            news.notify_waiters();
        }
        let ended = Instant::now();
        while !run.borrow().is_over() && run.borrow().last_decision.max(ended).elapsed() < PATIENCE
        {
            timer.tick().await;
        }
    }

    pub async fn run(self, nodes: Vec<Client>, mut stop: Stop) -> Result<()> {
        ensure!(
            self.contested.is_none_or(|it| (0.0..=1.0).contains(&it)),
            "--contested must be from 0 to 1"
        );
        let mut events = nodes[0].events(None).await?;
        let (began, news) = (Instant::now(), Notify::new());
        let run = RefCell::new(Run {
            began,
            queues: vec![Queue::default(); nodes.len()],
            open: OrderedMap::default(),
            latencies: Latencies::default(),
            uncontested: Latencies::default(),
            last_decision: began,
            report: Report::default(),
        });
        let follow = async {
            loop {
                let event =
                    events.next().await.context("cannot follow the first node's decisions")?;
                if event.kind == EventKind::Decision {
                    run.borrow_mut().note_decision(&event.id);
                }
            }
        };
        let post = async |node| match self.spread_ms {
            Some(_) => self.post_heard(&run, node).await,
            None => self.post_batches((&run, &news), node).await,
        };
        tokio::select! {
            () = self.offer(&run, &news) => {}
            () = stop.wait() => {}
            result = follow => return result,
            result = try_join_all(nodes.iter().enumerate().map(post)) => drop(result?),
        }
        let Run { open, latencies, uncontested, last_decision, report, .. } = run.into_inner();
        let decided = latencies.count();
        let seconds =
            (last_decision - began).as_secs_f64().max(report.offered as f64 / self.rate as f64);
        let report = Report {
            decided,
            unfinished: open.len(),
            per_second: decided as f64 / seconds.max(0.001),
            mean_ms: latencies.mean_ms(),
            p50_ms: latencies.percentile_ms(50),
            p99_ms: latencies.percentile_ms(99),
            uncontested_mean_ms: uncontested.mean_ms(),
            ..report
        };
        self.print(&report)?;
        ensure!(
            report.unfinished == 0,
            "{} spends were not decided; do these nodes have more than 2/3 of the mana?",
            report.unfinished
        );
        Ok(())
    }

    fn print(&self, report: &Report) -> Result<()> {
        if self.json {
            return print_json(report);
        }
        let Report {
            offered, dropped, refused, decided, per_second, mean_ms, p50_ms, p99_ms, ..
        } = report;
        say!(
            "offered     {offered} spends; {dropped} dropped as the nodes were behind, {refused} requests got 429"
        );
        say!("decided     {decided}, {per_second:.0} a second");
        say!("latency     mean {mean_ms:.0} ms, median {p50_ms} ms, p99 {p99_ms} ms");
        if self.contested.is_some() {
            say!("uncontested mean {:.0} ms", report.uncontested_mean_ms);
        }
        Ok(())
    }
}
