//! Backups, and databases that are not the one that the node left.

use std::fs;

use fpc_client::{Error, EventKind};

use crate::support::*;

#[tokio::test]
async fn a_ledger_whose_node_was_restored_is_told_where_to_resume_and_misses_no_decision() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 100) }).await;
    let (clients, folder) = (net.clients(), net.folder.path().to_owned());
    let (database, mut oldest) = (net.nodes[3].member.home.database(), None);
    for (turn, way) in ["command", "copy", "loss", "an old one after that"].into_iter().enumerate()
    {
        if turn < 3 {
            succeeds(&folder, "backup --home node-3 --out backup").await;
        }
        let (before, after) = (10 * turn..10 * turn + 2, 10 * turn + 2..10 * turn + 5);
        submit(&clients, before.clone(), |_, _| true).await;
        for vote in before.clone() {
            agreed(&clients, vote).await;
        }
        let cursor = clients[3].status().await.unwrap().last_event;
        net.nodes[3].stop().await;
        submit(&clients[..3], after.clone(), |_, _| true).await;
        match way {
            "copy" => _ = fs::copy(folder.join("backup"), &database).unwrap(),
            "loss" => fs::remove_file(&database).unwrap(),
            _ => _ = succeeds(&folder, "restore backup --home node-3").await,
        }
        net.start().await.unwrap();

        let refusal = clients[3].events(Some(cursor)).await.unwrap_err();
        let Error::Refused { status: 410, resume: Some(resume), .. } = refusal else {
            panic!("{way}: {refusal}")
        };
        let fed = clients[3].feed(cursor).await.unwrap().events;
        assert_eq!(fed[0].kind, EventKind::Restored, "the feed resumes by itself");
        let mut events = clients[3].events(Some(resume)).await.unwrap();
        assert_eq!(events.next().await.unwrap().kind, EventKind::Restored);
        // The last cursor is of a database that says nothing of what the ledger has seen of this one.
        assert_eq!(*oldest.get_or_insert(resume) == resume, turn % 3 == 0, "{way}");
        let mut missing: Vec<_> = before.chain(after).map(id).collect();
        while !missing.is_empty() {
            let event = tokio::time::timeout(PATIENCE, events.next()).await.unwrap().unwrap();
            missing.retain(|id| (EventKind::Decision, id) != (event.kind, &event.id));
        }
    }
}

#[tokio::test]
async fn a_home_that_is_rebuilt_from_its_keys_knows_the_old_cursors_and_skips_nothing() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 100) }).await;
    let (clients, home) = (net.clients(), net.nodes[3].member.home.path().to_owned());
    let decide = async |clients: &[Client], votes: std::ops::Range<usize>| {
        submit_all(clients, &votes.clone().map(|it| spending(it, &id(it))).collect::<Vec<_>>())
            .await;
        for vote in votes {
            agreed(clients, vote).await;
        }
    };
    decide(&clients, 0..20).await;
    let cursor = clients[3].status().await.unwrap().last_event;
    net.nodes[3].stop().await;
    decide(&clients[..3], 20..50).await;
    ["fpcd.redb", "fpcd.run", "peers.json"]
        .iter()
        .for_each(|it| _ = fs::remove_file(home.join(it)));
    net.start().await.unwrap();
    // The second is a cursor of an earlier release, and the third of a clock that was far ahead.
    for mut cursor in [cursor, 20, 1 << 52] {
        assert_eq!(clients[3].events(Some(cursor)).await.unwrap_err().status(), Some(410));
        assert_eq!(clients[3].feed(cursor).await.unwrap().events[0].kind, EventKind::Restored);
        let mut missing: Vec<_> = (0..50).map(id).collect();
        eventually(async || {
            let page = clients[3].feed(cursor).await?;
            assert!(!page.gap && page.next < 1 << 53);
            cursor = page.next;
            missing.retain(|id| {
                !page.events.iter().any(|it| (it.kind, &it.id) == (EventKind::Decision, id))
            });
            holds(missing.is_empty())
        })
        .await;
    }
}

#[tokio::test]
async fn a_log_that_is_cut_short_after_a_crash_stops_the_start() {
    let (mut node, _guard) = alone(1, "").await;
    node.start("").await;
    node.client.decide(&[spending(0, "coin")], PATIENCE).await.unwrap();
    node.signal(Signal::KILL);
    node.ended().await;
    let (log, whole) = (node.home.join("fpcd.wal"), fs::read(node.home.join("fpcd.wal")).unwrap());
    fs::write(&log, &whole[..8192]).unwrap();
    fails(&node.home, "run --home .", "fpcd.wal is cut short").await;
    fails(&node.home, "backup --home . --out backup", "fpcd.wal is cut short").await;
    fs::write(&log, whole).unwrap();
    node.start("").await;
    assert_eq!(node.client.spend("coin").await.unwrap().winner, Some(id(0)));
}

#[tokio::test]
async fn a_whole_backup_is_checked_and_brings_a_node_back_in_an_empty_folder() {
    let (mut node, (folder, _room)) = alone(1, "").await;
    let folder = folder.path();
    node.start("").await;
    node.client.decide(&[spending(0, "coin")], PATIENCE).await.unwrap();
    let other = Operator::init(folder, "other", "").await;
    succeeds(folder, format!("dkg reshare --home node --new-key {}", other.id)).await;
    succeeds(folder, "backup --all --home node --out all.tar").await;
    succeeds(folder, "amend withdraw --home node").await;
    node.stop().await;
    succeeds(folder, "restore all.tar --home node").await;
    assert!(!node.home.join("approval.json").exists(), "a withdrawn approval stays withdrawn");
    fs::remove_dir_all(&node.home).unwrap();
    let report = succeeds(folder, "backup verify all.tar").await;
    [&node.id[..], "1 decisions", "beacon.key"]
        .iter()
        .for_each(|it| contains(&report, it).unwrap());

    let whole = fs::read(folder.join("all.tar")).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.windows(8).position(|it| it == b"\"secret\"").unwrap() + 20] ^= 1;
    for content in [&whole[..whole.len() / 2], &flipped, b""] {
        fs::write(folder.join("bad"), content).unwrap();
        fails(folder, "backup verify bad", "is not a sound backup").await;
        fails(folder, "restore bad --home node", "cannot restore").await;
    }
    fails(folder, "restore all.tar --home other", "use an empty folder").await;
    assert!(!node.home.exists());
    for _ in 0..2 {
        succeeds(folder, "restore all.tar --home node").await;
    }
    node.start("").await;
    let rival = node.client.decide(&[spending(1, "coin")], PATIENCE).await.unwrap();
    assert_eq!(rival.votes.unwrap()[0].lost_to, Some(id(0)));
    ready(&[node.client.clone()]).await;
}

#[tokio::test]
async fn a_backup_of_a_running_or_killed_node_is_whole_and_a_wrong_one_changes_nothing() {
    let (mut node, (folder, _room)) = alone(1, "").await;
    let (folder, clients) = (folder.path(), [node.client.clone()]);
    node.start("").await;
    submit_all(&clients, &[spending(0, "coin")]).await;
    agreed(&clients, 0).await;
    succeeds(folder, "backup --home node --out running").await;
    fails(folder, "backup --home node --out node/node.key", "is a file of the home").await;
    fails(folder, "restore running --home node", "in use").await;
    node.signal(Signal::KILL);
    node.ended().await;
    succeeds(folder, "backup --home node --out killed").await;

    Operator::init(folder, "other", "").await;
    fails(folder, "restore running --home other", "belongs to network").await;
    let whole = fs::read(folder.join("running")).unwrap();
    for content in [&whole[..whole.len() / 2], b"", b"node,mana"] {
        fs::write(folder.join("bad"), content).unwrap();
        fails(folder, "restore bad --home node", "cannot restore").await;
    }
    assert!(!node.home.join("fpcd.replaced-1.redb").exists());

    for (number, backup) in [(1, "running"), (2, "killed")] {
        contains(
            &succeeds(folder, format!("restore {backup} --home node")).await,
            &format!("replaced-{number}"),
        )
        .unwrap();
        node.start("").await;
        submit_all(&clients, &[spending(1, "coin")]).await;
        assert_eq!(agreed(&clients, 1).await[0].lost_to, Some(id(0)));
        node.client.certificate(&id(0)).await.unwrap();
        node.stop().await;
    }
}

#[tokio::test]
async fn a_cursor_of_another_database_skips_nothing_of_a_backup_though_the_run_file_is_lost() {
    let (mut node, (folder, _room)) = alone(1, "").await;
    node.start("").await;
    node.client.decide(&[spending(0, "coin")], PATIENCE).await.unwrap();
    succeeds(folder.path(), "backup --home node --out backup").await;
    node.stop().await;
    ["fpcd.redb", "fpcd.run"].iter().for_each(|it| fs::remove_file(node.home.join(it)).unwrap());
    node.start("").await;
    node.client.decide(&[spending(1, "another coin")], PATIENCE).await.unwrap();
    let cursor = node.client.feed(0).await.unwrap().next;
    node.stop().await;
    succeeds(folder.path(), "restore backup --home node").await;
    node.start("").await;
    assert!(node.client.feed(cursor).await.unwrap().events.iter().any(|event| event.id == id(0)));
}
