//! `fpcd load --rate`: offers votes at a steady rate, and reports what the network made of them.

use std::{
    cell::RefCell,
    collections::{HashMap, VecDeque},
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use fpc_client::{Client, Error, EventKind, NewVote, Opinion};
use fpc_daemon::signals::Stop;
use fpc_proto::VoteId;
use futures::future::try_join_all;
use serde::Serialize;
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::print_json;

/// New spends are dropped while a third of the nodes have more than this left to take.
const BEHIND_LEN: usize = 1536;
/// A node that is twice as far behind gets this many requests at once, or it could never gain on the others.
const REQUESTS_WHEN_BEHIND: usize = 4;
/// Spends are also dropped past this in one batch; a shorter --batch-ms offers more.
const MAX_BATCH_LEN: u64 = 4096;
/// Past this many requests, a node that is away misses spends.
const MAX_QUEUE_LEN: usize = 1000;
/// It stops waiting for the last decisions once none has come for this long.
const PATIENCE: Duration = Duration::from_secs(20);
/// The latencies are counted by the millisecond, and any longer one as this.
const MAX_LATENCY_MS: usize = 120_000;

#[derive(clap::Args)]
#[group(requires = "rate")]
pub struct Rate {
    /// Offer this many spends a second to every node, and report on the first node's decisions
    #[arg(long, required = false, conflicts_with = "every_ms", value_name = "PER_SECOND", value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    rate: u64,
    /// The share of them that are double spends, of which each node likes one at random [default: 0]
    #[arg(long, value_name = "SHARE")]
    contested: Option<f64>,
    /// How long to offer them [default: 30]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=31_536_000))]
    seconds: Option<u64>,
    /// The time between two batches [default: 100]
    #[arg(long, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..=60_000))]
    batch_ms: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The votes that every node gets in one request.
#[derive(Default)]
struct Request {
    spends: usize,
    /// The JSON of the uncontested votes, each with a comma.
    plain: String,
    /// The same for each pair of rivals, with either one liked, and a bit for each node that says which.
    pairs: Vec<([String; 2], u64)>,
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
}

struct Run {
    queues: Vec<VecDeque<Rc<Request>>>,
    /// By the id of its first vote, when each unfinished spend was offered.
    open: HashMap<String, Instant>,
    by_latency_ms: Vec<u64>,
    last_decision: Instant,
    report: Report,
}

impl Request {
    /// Returns the id of its first vote.
    fn add_spend(&mut self, is_contested: bool) -> String {
        let random_id = || VoteId(rand::random()).to_string();
        let first = random_id();
        let json = |id: &str, opinion| {
            let vote = NewVote::new(id, opinion).spending([format!("{first}:0")]);
            serde_json::to_string(&vote).unwrap_or_default() + ","
        };
        self.spends += 1;
        if is_contested {
            let second = random_id();
            let pair = |liked, other| json(liked, Opinion::Like) + &json(other, Opinion::Dislike);
            self.pairs.push(([pair(&first, &second), pair(&second, &first)], rand::random()));
        } else {
            self.plain += &json(&first, Opinion::Like);
        }
        first
    }

    fn as_seen_by(&self, node: usize) -> String {
        let pairs =
            self.pairs.iter().map(|(sides, bits)| &*sides[(bits >> (node % 64) & 1) as usize]);
        let mut body = ["[", &self.plain].into_iter().chain(pairs).collect::<Vec<_>>().concat();
        body.pop();
        body + "]"
    }
}

fn backlog(queue: &VecDeque<Rc<Request>>) -> usize {
    queue.iter().map(|request| request.spends).sum()
}

async fn deliver(
    run: &RefCell<Run>,
    (node, client): (usize, &Client),
    request: &Request,
) -> Result<()> {
    loop {
        match client.submit_json(request.as_seen_by(node)).await {
            Ok(()) => return Ok(()),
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

async fn feed(run: &RefCell<Run>, news: &Notify, (node, client): (usize, &Client)) -> Result<()> {
    loop {
        let is_behind = backlog(&run.borrow().queues[node]) > 2 * BEHIND_LEN;
        let count = if is_behind { REQUESTS_WHEN_BEHIND } else { 1 };
        let requests: Vec<_> = run.borrow().queues[node].iter().take(count).cloned().collect();
        if requests.is_empty() {
            news.notified().await;
        }
        try_join_all(requests.iter().map(|it| deliver(run, (node, client), it))).await?;
        run.borrow_mut().queues[node].drain(..requests.len());
    }
}

impl Rate {
    async fn offer(&self, run: &RefCell<Run>, news: &Notify, began: Instant) {
        let (seconds, contested) = (self.seconds.unwrap_or(30), self.contested.unwrap_or(0.0));
        let mut timer = tokio::time::interval(Duration::from_millis(self.batch_ms.unwrap_or(100)));
        timer.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        while run.borrow().report.offered < self.rate * seconds {
            timer.tick().await;
            let (now, Run { queues, open, report, .. }) = (Instant::now(), &mut *run.borrow_mut());
            let due =
                (((now - began).as_secs_f64() * self.rate as f64) as u64).min(self.rate * seconds);
            let mut lengths: Vec<_> = queues.iter().map(backlog).collect();
            lengths.sort_unstable();
            let room = if lengths[lengths.len() * 2 / 3] > BEHIND_LEN { 0 } else { MAX_BATCH_LEN };
            let count = due - std::mem::replace(&mut report.offered, due);
            report.dropped += count.saturating_sub(room);
            if count.min(room) > 0 {
                let mut request = Request::default();
                for _ in 0..count.min(room) {
                    open.insert(request.add_spend(rand::random_bool(contested)), now);
                }
                let request = Rc::new(request);
                let present = queues.iter_mut().filter(|it| it.len() < MAX_QUEUE_LEN);
                present.for_each(|queue| queue.push_back(request.clone()));
            }
            news.notify_waiters();
        }
        let (ended, is_over) = (Instant::now(), |run: &Run| {
            run.open.is_empty() && run.queues.iter().all(VecDeque::is_empty)
        });
        while !is_over(&run.borrow()) && run.borrow().last_decision.max(ended).elapsed() < PATIENCE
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
            queues: vec![VecDeque::new(); nodes.len()],
            open: HashMap::new(),
            by_latency_ms: vec![0; MAX_LATENCY_MS + 1],
            last_decision: began,
            report: Report::default(),
        });
        let follow = async {
            loop {
                let event =
                    events.next().await.context("cannot follow the first node's decisions")?;
                let (now, run) = (Instant::now(), &mut *run.borrow_mut());
                if event.kind == EventKind::Decision
                    && let Some(offered) = run.open.remove(&event.id)
                {
                    run.by_latency_ms[(((now - offered).as_secs_f64() * 1000.0).round()
                        as usize)
                        .min(MAX_LATENCY_MS)] += 1;
                    run.last_decision = now;
                }
            }
        };
        tokio::select! {
            () = self.offer(&run, &news, began) => {}
            () = stop.wait() => {}
            result = follow => return result,
            result = try_join_all(nodes.iter().enumerate().map(|node| feed(&run, &news, node))) => drop(result?),
        }
        let Run { open, by_latency_ms, last_decision, report, .. } = run.into_inner();
        let decided: u64 = by_latency_ms.iter().sum();
        let percentile = |percent: u64| {
            let mut sum = 0;
            by_latency_ms
                .iter()
                .position(|count| {
                    sum += count;
                    sum * 100 >= decided * percent
                })
                .unwrap_or(0)
        };
        let seconds =
            (last_decision - began).as_secs_f64().max(report.offered as f64 / self.rate as f64);
        let report = Report {
            decided,
            unfinished: open.len(),
            per_second: decided as f64 / seconds.max(0.001),
            mean_ms: by_latency_ms.iter().zip(0..).map(|(count, ms)| count * ms).sum::<u64>()
                as f64
                / decided.max(1) as f64,
            p50_ms: percentile(50),
            p99_ms: percentile(99),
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
        Ok(())
    }
}
