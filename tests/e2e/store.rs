//! The database's file over a node's life.

use std::fs;

use crate::support::*;

const VOTES: usize = 60_000;

async fn fill(node: &Operator, vote: impl Fn(usize) -> NewVote) {
    for first in (0..VOTES).step_by(10_000) {
        let votes: Vec<_> = (first..first + 10_000).map(&vote).collect();
        node.client.submit(&votes).await.unwrap();
        eventually(async || holds(node.client.status().await?.open_votes == 0)).await;
    }
}

fn size(node: &Operator) -> u64 {
    node.home.join("fpcd.redb").metadata().unwrap().len()
}

#[tokio::test]
async fn a_start_reads_little_of_a_large_database_and_damage_is_still_found() {
    let (mut node, _guard) = alone(7, "").await;
    node.start("").await;
    fill(&node, |vote| spending(vote, &id(vote))).await;
    // A node would read the winners that still lack a position, in order to propose them.
    eventually(async || holds(node.client.status().await?.position == Some(VOTES as u64))).await;
    // The stop writes the index.
    node.stop().await;
    node.start("").await;
    for signal in [Signal::KILL, Signal::TERM] {
        node.signal(signal);
        node.ended().await;
        node.start("").await;
        let read = node.figure("io", "rchar:");
        // The index is read once in the background, and has come more or less far by now.
        let tables = fs::read_dir(node.home.join("fpcd.index/tables")).unwrap();
        let index: u64 = tables.map(|it| it.unwrap().metadata().unwrap().len()).sum();
        let file = size(&node);
        assert!(read < index + file / 10, "{read} of {index} and {file} bytes after {signal:?}");
    }
    node.stop().await;
    let before = size(&node);
    succeeds(&node.home, "compact --home .").await;
    assert!(size(&node) < before);

    let file = node.home.join("fpcd.redb");
    let good = fs::read(&file).unwrap();
    // The second stands in a page that each start rewrites, with a new checksum.
    for text in [id(VOTES / 2), "mana_file".into()] {
        let mut bytes = good.clone();
        let places = (0..good.len()).filter(|at| good[*at..].starts_with(text.as_bytes()));
        places.for_each(|at| bytes[at + 8] ^= 1);
        fs::write(&file, bytes).unwrap();
        _ = fs::remove_file(node.home.join("fpcd.damaged"));
        fails(&node.home, "run --home .", "fpcd.redb is damaged").await;
        assert!(
            !fails(&node.home, "run --home .", "fpcd.redb is damaged").await.contains("starting")
        );
        fails(&node.home, "compact --home .", "fpcd.redb is damaged").await;
    }
    fs::write(&file, good).unwrap();
    node.start("").await;
    agreed(&[node.client.clone()], VOTES / 2).await;
}

#[tokio::test]
async fn the_file_shrinks_once_its_decisions_have_expired() {
    let (mut node, _guard) = alone(7, "").await;
    node.start("").await;
    submit_all(&[node.client.clone()], &[spending(VOTES, "coin")]).await;
    agreed(&[node.client.clone()], VOTES).await;
    fill(&node, |vote| NewVote::new(id(vote), Dislike)).await;
    node.stop().await;
    node.start("").await;
    let full = size(&node);
    edit(&node.home.join("config.toml"), "keep_decisions = \"30d\"", "keep_decisions = \"1s\"");
    node.signal(Signal::HUP);
    eventually(async || holds(size(&node) < full / 4)).await;
    println!("{full} bytes became {}", size(&node));
    submit(&[node.client.clone()], VOTES + 1..VOTES + 2, |_, _| true).await;
    // A decision with a spend stays, with its proof.
    assert_eq!(node.client.certificate(&id(VOTES)).await.unwrap()["id"], id(VOTES));
}
