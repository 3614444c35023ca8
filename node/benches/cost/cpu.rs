//! The cost of a round while votes are open.

use anyhow::Result;
use fpc_proto::rules::MAX_L;
use fpc_testnet::Plan;

use crate::{
    floor,
    rig::{Rig, cpu_ms, likes, memory_mb, report},
};

/// Rounds in which the lists travel and the first writes happen.
const WARM_UP_ROUNDS: u64 = 6;
const MEASURED_ROUNDS: u64 = 16;

/// Means for one node and round.
struct Cost {
    cpu_ms: f64,
    memory_mb: f64,
    bytes: f64,
    queries: f64,
    statements: f64,
}

/// Under `hardened` the longest streak keeps the votes open while they are measured.
async fn measure(nodes: usize, round_ms: u64, votes: u64) -> Result<Cost> {
    let mut plan = Plan::new(nodes, round_ms);
    plan.parameters.l = Some(MAX_L);
    let rig = Rig::start(&plan).await?;
    rig.submit(&likes(0..votes)).await?;
    rig.pass_rounds(WARM_UP_ROUNDS).await;
    let counters = [
        "fpcd_rounds_total",
        "fpcd_rounds_total{outcome=\"counted",
        "fpcd_sent_bytes_total",
        "fpcd_queries_total{event=\"replied",
        "fpcd_statements_total{event=\"received",
    ];
    let before = rig.metrics(counters).await?;
    rig.pass_rounds(1).await;
    let cpu_before = rig.mean(cpu_ms)?;
    rig.pass_rounds(MEASURED_ROUNDS).await;
    let cpu_ms = (rig.mean(cpu_ms)? - cpu_before) / MEASURED_ROUNDS as f64;
    let after = rig.metrics(counters).await?;
    let [_, counted, bytes, queries, statements] =
        std::array::from_fn(|i| (after[i] - before[i]) / (after[0] - before[0]));
    let memory_mb = rig.mean(|pid| memory_mb(pid, "VmRSS"))?;
    println!(
        "{nodes} nodes, {round_ms} ms, {votes} open: {cpu_ms:.2} ms of CPU, {queries:.1} queries and {bytes:.0} bytes a round; {memory_mb:.1} MB; {:.0}% of the rounds counted",
        counted * 100.0
    );
    Ok(Cost { cpu_ms, memory_mb, bytes, queries, statements })
}

pub async fn against_the_floor() -> Result<()> {
    let (nodes, round_ms) = (32, 500);
    let cost = measure(nodes, round_ms, 1).await?;
    let floor_ms =
        floor::measure(nodes, round_ms, cost.queries, cost.statements, MEASURED_ROUNDS).await?;
    println!("floor, with {:.1} statements: {floor_ms:.2} ms of CPU a round", cost.statements);
    report("CPU against the floor", cost.cpu_ms / floor_ms, 1.5);
    Ok(())
}

pub async fn many_votes() -> Result<()> {
    let (one, many) = (measure(16, 500, 1).await?, measure(16, 500, 10_000).await?);
    report("CPU with 10,000 votes against one", many.cpu_ms / one.cpu_ms, 5.0);
    report("bytes per vote, peer and round", many.bytes / 10_000.0 / many.queries, 1.0);
    Ok(())
}

pub async fn ten_times_the_votes() -> Result<()> {
    let (some, many) = (measure(8, 1000, 10_000).await?, measure(8, 1000, 100_000).await?);
    report("CPU with 100,000 votes against 10,000", many.cpu_ms / some.cpu_ms, 12.0);
    report("memory with 100,000 votes against 10,000", many.memory_mb / some.memory_mb, 12.0);
    Ok(())
}
