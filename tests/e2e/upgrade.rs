//! Homes that earlier releases wrote, in `tests/stored`. Add one for each new format; change none.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use fpc_client::{EventKind, ManaRow};
use fpc_testnet::Ports;

use crate::support::*;

#[tokio::test]
async fn a_home_of_format_1_opens_whole_and_carries_on() {
    opens_whole_and_carries_on("home-1").await;
}

/// Commit `dbbec58` wrote it, and its newest votes are still in the journal.
#[tokio::test]
async fn so_does_a_home_of_format_2() {
    opens_whole_and_carries_on("home-2").await;
}

/// It has the certified rules. Its one holder's mana went from 1 to 7 between votes 2 and 3.
#[tokio::test]
async fn so_does_a_home_of_format_3() {
    keeps_its_certificates("home-3", &[]).await;
}

/// The same home, killed when only its write-ahead log had the decision on vote 7.
#[tokio::test]
async fn so_does_a_home_of_format_4() {
    let certificate = keeps_its_certificates("home-4", &[(6, Like, 1), (7, Like, 1)]).await;
    assert_eq!(certificate["quorum"]["round"], 129_770, "it must not be decided anew");
}

/// Commit `5388605` wrote it, with a batch of votes 100 to 169, and was killed with vote 8 in its
/// journal and vote 9 in its write-ahead log.
#[tokio::test]
async fn so_does_a_home_of_the_second_release() {
    keeps_its_certificates("home-5", &[7, 8, 9, 100, 169].map(|vote| (vote, Like, 1))).await;
}

/// Returns the last one.
async fn keeps_its_certificates(name: &str, later: &[(u8, Opinion, u64)]) -> serde_json::Value {
    let (_room, folder) = (room_for(1).await, tempfile::tempdir().unwrap());
    let node = start_from(name, folder.path()).await;
    let (home, client) = (&node.home, &node.client);
    let verify = "certificate verify certificate.json --genesis genesis.json --epochs epochs.json";
    contains(&succeeds(home, verify).await, "final like").unwrap();

    client.submit(&[NewVote::new(vote_id(5), Like).spending(["coin"])]).await.unwrap();
    let first = [(1, Like, 0), (2, Dislike, 0), (3, Dislike, 1), (4, Like, 1), (5, Dislike, 0)];
    for &(number, opinion, epoch) in first.iter().chain(later) {
        assert_eq!(client.wait(&vote_id(number), PATIENCE).await.unwrap().opinion, opinion);
        fs::write(
            home.join("certificate.json"),
            client.certificate(&vote_id(number)).await.unwrap().to_string(),
        )
        .unwrap();
        contains(&succeeds(home, verify).await, &format!("of epoch {epoch}")).unwrap();
    }
    assert_eq!(client.mana().await.unwrap(), [ManaRow::new(&node.id, 7)]);
    serde_json::from_slice(&fs::read(home.join("certificate.json")).unwrap()).unwrap()
}

fn vote_id(number: u8) -> String {
    format!("{number:02x}").repeat(32)
}

async fn start_from(name: &str, home: &Path) -> Operator {
    for file in fs::read_dir(repository().join("tests/stored").join(name)).unwrap().flatten() {
        let copy = home.join(file.file_name());
        fs::copy(file.path(), &copy).unwrap();
        fs::set_permissions(copy, fs::Permissions::from_mode(0o600)).unwrap();
    }
    let ports = Ports::claim().unwrap();
    let flags =
        format!("--listen /ip4/127.0.0.1/tcp/{} --api 127.0.0.1:{}", ports.peers, ports.api);
    let client = Client::new(&format!("127.0.0.1:{}", ports.api)).unwrap();
    let id = succeeds(home, "id --home .").await;
    let mut node = Operator { id, home: home.into(), ports, client, process: None };
    node.start(&flags).await;
    node
}

/// The node was the beacon's only member, and was given all the mana just before it stopped.
async fn opens_whole_and_carries_on(name: &str) {
    let (_room, folder) = (room_for(1).await, tempfile::tempdir().unwrap());
    let node = start_from(name, folder.path()).await;
    let client = &node.client;
    let verdict = succeeds(&node.home, "proof verify proofs.json --genesis genesis.json").await;

    let outcome = async |number| {
        let vote = client.wait(&vote_id(number), PATIENCE).await.unwrap();
        (vote.status, vote.opinion)
    };
    assert_eq!(outcome(1).await, (VoteStatus::Final, Like));
    assert_eq!(outcome(2).await, (VoteStatus::Final, Dislike));
    assert_eq!(outcome(3).await, (VoteStatus::Undecided, Like));
    assert_eq!(outcome(4).await, (VoteStatus::Final, Like), "the open vote goes on");
    assert_eq!(client.mana().await.unwrap(), [ManaRow::new(&node.id, 7)]);
    assert!(verdict.contains(&client.blacklist().await.unwrap()[0].id));
    let mut events = client.events(Some(0)).await.unwrap();
    assert_eq!(events.next().await.unwrap().kind, EventKind::Blacklisted);

    // Vote 1 has won the coin, and the undecided vote 3 spends the note.
    let rival =
        |number, spend: &str| NewVote::new(vote_id(number), Like).spending([spend.to_owned()]);
    client.submit(&[rival(6, "coin"), rival(7, "note")]).await.unwrap();
    assert_eq!(outcome(6).await, (VoteStatus::Final, Dislike));
    assert!(client.vote(&vote_id(7)).await.unwrap().waiting.unwrap().contains("undecided like"));
    client.submit(&[rival(3, "note")]).await.unwrap();
    assert_eq!(outcome(3).await, (VoteStatus::Final, Like));
    assert_eq!(outcome(7).await, (VoteStatus::Final, Dislike));
}
