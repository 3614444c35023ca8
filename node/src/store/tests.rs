use fpc_proto::{SpendId, engine::Write, mana::ManaTable, votes::Archive};

use super::*;

const SPEND: SpendId = SpendId([9; 32]);

fn open(folder: &Path) -> Store {
    Store::open(&folder.join("db"), NetworkId([1; 32]), NodeId([2; 32])).unwrap()
}

fn vote(number: u8, status: Status) -> Write {
    let record = VoteRecord {
        opinion: Opinion::Like,
        status,
        rounds: 3,
        invalid: false,
        spends: vec![SPEND],
    };
    Write::Vote(VoteId([number; 32]), record)
}

fn table(mana: u64) -> ManaTable {
    ManaTable::new(vec![(NodeId([2; 32]), mana)]).unwrap()
}

#[test]
fn old_decisions_expire_with_their_events_and_spends_but_a_reopened_vote_stays() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store.apply(vec![vote(1, Status::Final), vote(2, Status::Undecided)], 100).unwrap();
    store.apply(vec![vote(2, Status::Voting), vote(2, Status::Undecided)], 200).unwrap();
    assert!(StoreArchive::new(&store).is_won(&SPEND));

    store.expire(150).unwrap();
    let archive = StoreArchive::new(&store);
    assert_eq!((archive.vote(&VoteId([1; 32])), archive.is_won(&SPEND)), (None, false));
    assert_eq!(archive.undecided_spenders(&SPEND), [VoteId([2; 32])]);
    assert!(matches!(store.events(1, 10).unwrap(), EventPage::Expired(2)));
    assert!(matches!(store.events(2, 10).unwrap(), EventPage::Events(events) if events.len() == 1));
    assert!(matches!(store.events(4, 10).unwrap(), EventPage::Ahead(3)));
}

#[test]
fn a_table_put_through_the_api_outlives_restarts_until_the_file_changes() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store.saved(table(1)).unwrap();
    store.apply(vec![Write::Mana(table(2).into()), Write::Guard(7)], 0).unwrap();
    drop(store);
    let saved = open(folder.path()).saved(table(1)).unwrap();
    assert_eq!((saved.guard, &*saved.mana), (7, &table(2)));
    assert_eq!(*open(folder.path()).saved(table(3)).unwrap().mana, table(3));
}

#[test]
fn a_database_of_another_network_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(open(folder.path()));
    let error =
        Store::open(&folder.path().join("db"), NetworkId([3; 32]), NodeId([2; 32])).err().unwrap();
    assert!(format!("{error:#}").contains("belongs to network 0101"));
}
