use std::collections::BTreeMap;

use fpc_proto::{
    Leaning, SpendId,
    mana::ManaTable,
    votes::{Archive, Standing},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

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
        standing: None,
    };
    Write::Vote(VoteId([number; 32]), record)
}

fn write(store: &Store, writes: Vec<Write>, age_ms: u64) {
    // Expiry must not care what the clock says.
    store.apply(writes, Stamp { time_ms: u64::MAX - age_ms, age_ms }).unwrap();
    store.note_age(age_ms).unwrap();
}

fn table(mana: u64) -> ManaTable {
    ManaTable::new(vec![(NodeId([2; 32]), mana)]).unwrap()
}

#[test]
fn old_decisions_expire_with_their_events_and_spends_but_a_reopened_vote_stays() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    write(&store, vec![vote(1, Status::Final), vote(2, Status::Undecided)], 100);
    write(&store, vec![vote(2, Status::Voting), vote(2, Status::Undecided)], 200);
    assert!(StoreArchive::new(&store).winner(&SPEND).is_some());

    store.settle().unwrap();
    store.expire(150, 0).unwrap();
    let archive = StoreArchive::new(&store);
    assert_eq!((archive.vote(&VoteId([1; 32])), archive.winner(&SPEND).is_some()), (None, false));
    assert_eq!(archive.undecided_spenders(&SPEND), [VoteId([2; 32])]);
    assert!(matches!(store.events(1, 10).unwrap(), EventPage::Expired(2)));
    assert!(matches!(store.events(2, 10).unwrap(), EventPage::Events(events) if events.len() == 1));
    assert!(matches!(store.events(4, 10).unwrap(), EventPage::Ahead(3)));
}

#[test]
fn the_feed_pages_through_expired_winners_up_to_a_restore() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let winner = |number: u8| {
        let texts = vec![number.to_string()];
        let spends = vec![SpendId::of(&texts[0])];
        let standing = Standing { texts, leaning: Leaning::Like, lock: None, basis: None };
        let (opinion, status, standing) = (Opinion::Like, Status::Final, Some(standing.into()));
        let record = VoteRecord { opinion, status, rounds: 2, invalid: false, spends, standing };
        Write::Vote(VoteId([number; 32]), record)
    };
    write(&store, (1..=5).map(winner).collect(), 100);
    store.settle().unwrap();
    store.expire(150, 0).unwrap();
    assert_eq!(StoreArchive::new(&store).winner(&SpendId::of("1")), Some(VoteId([1; 32])));
    std::fs::write(
        folder.path().join("db.run"),
        r#"{"version": 1, "runs": [], "jumps": [], "epoch": 0, "handed_over": 0}"#,
    )
    .unwrap();
    assert!(store.begin_run(&folder.path().join("db"), 1).unwrap().0);

    let seqs =
        |after| store.feed(after, 2).unwrap().events.iter().map(|it| it.0).collect::<Vec<_>>();
    assert_eq!([0, 2, 4, 1001].map(seqs), [vec![1, 2], vec![3, 4], vec![5, 1001], vec![]]);
    assert_eq!([9, 2000].map(seqs), [[1, 2], [1, 2]], "cursors of another database");
}

#[test]
fn a_table_put_through_the_api_outlives_restarts_until_the_file_changes() {
    let folder = tempfile::tempdir().unwrap();
    let start = |file| {
        let store = open(folder.path());
        store.forget_mana_unless_put_over(&table(file)).unwrap();
        (store.saved(table(file)).unwrap(), store)
    };
    write(&start(1).1, vec![Write::Mana(table(2).into()), Write::Guard(7)], 0);
    let (saved, _) = start(1);
    assert_eq!((saved.guard, &*saved.mana), (7, &table(2)));
    assert_eq!(*start(3).0.mana, table(3));
}

#[test]
fn a_database_of_a_later_release_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let transaction = open(folder.path()).file.begin_write().unwrap();
    tables::Tables::open(&transaction).unwrap().set_meta(meta::VERSION, &(VERSION + 1)).unwrap();
    transaction.commit().unwrap();
    let error =
        Store::open(&folder.path().join("db"), NetworkId([1; 32]), NodeId([2; 32])).err().unwrap();
    assert!(format!("{error:#}").contains("format version 5"));
}

/// The votes that a store must show, with the time at which each ended.
type Model = BTreeMap<VoteId, (VoteRecord, u64)>;

fn assert_shows(store: &Store, model: &Model, rng: &mut ChaCha12Rng) {
    let records = || model.iter().map(|(id, (record, _))| (*id, record));
    assert!(store.ids(None, None, usize::MAX).unwrap().iter().eq(model.keys()));
    for status in [None, Some(Status::Voting), Some(Status::Final), Some(Status::Undecided)] {
        let (after, limit) = (VoteId(rng.random()), rng.random_range(1..200));
        let page = records()
            .filter(|(id, vote)| *id > after && status.is_none_or(|status| status == vote.status));
        let page: Vec<_> = page.map(|(id, _)| id).take(limit).collect();
        assert_eq!(store.ids(status, Some(after), limit).unwrap(), page);
    }
    let archive = StoreArchive::new(store);
    for id in (0..IDS).map(numbered) {
        let record = model.get(&id).map(|(record, _)| record.clone());
        let (status, spend) = (record.as_ref().map(|record| record.status), SpendId(id.0));
        assert_eq!(archive.vote(&id), record);
        assert_eq!(archive.winner(&spend).is_some(), status == Some(Status::Final));
        assert_eq!(archive.undecided_spenders(&spend) == [id], status == Some(Status::Undecided));
    }
}

/// Enough that a lap takes several steps.
const IDS: u32 = 1200;

fn numbered(number: u32) -> VoteId {
    VoteId(blake3::hash(&number.to_le_bytes()).into())
}

#[test]
fn writes_laps_expiry_and_restarts_in_any_order_lose_and_revive_nothing() {
    for seed in 0..4 {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), ChaCha12Rng::seed_from_u64(seed));
        let (mut store, mut model) = (open(folder.path()), Model::new());
        for now_ms in 1..100 {
            match rng.random_range(0..10) {
                0 => {
                    drop(store);
                    store = open(folder.path());
                    assert!(store.memory().recent.is_empty(), "a start must end the lap");
                }
                1..=2 => {
                    let writes = (0..rng.random_range(1..IDS)).filter_map(|_| {
                        let id = numbered(rng.random_range(0..IDS));
                        let status = [Status::Voting, Status::Final, Status::Undecided]
                            [rng.random_range(0..3)];
                        let record = VoteRecord {
                            opinion: Opinion::Like,
                            status,
                            rounds: now_ms as u16,
                            invalid: false,
                            spends: vec![SpendId(id.0)],
                            standing: None,
                        };
                        let is_final =
                            model.get(&id).is_some_and(|(known, _)| known.status == Status::Final);
                        (!is_final).then(|| {
                            model.insert(id, (record.clone(), now_ms));
                            Write::Vote(id, record)
                        })
                    });
                    write(&store, writes.collect(), now_ms);
                }
                3..=4 => {
                    // A decision may stay for another lap, but never goes early.
                    let before_ms = now_ms.saturating_sub(5);
                    store.expire(before_ms, 0).unwrap();
                    model.retain(|id, (record, ended_ms)| {
                        record.status == Status::Voting
                            || *ended_ms >= before_ms
                            || store.vote(id).unwrap().is_some()
                    });
                }
                _ => store.settle().unwrap(),
            }
            assert_shows(&store, &model, &mut rng);
        }

        while !store.memory().recent.is_empty() {
            store.settle().unwrap();
        }
        store.expire(u64::MAX, 0).unwrap();
        drop(store);
        model.retain(|_, (record, _)| record.status == Status::Voting);
        let store = open(folder.path());

        assert_shows(&store, &model, &mut rng);
    }
}

#[test]
fn a_batch_larger_than_any_record_may_be_survives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let record = VoteRecord {
        opinion: Opinion::Like,
        status: Status::Voting,
        rounds: 0,
        invalid: false,
        spends: vec![SPEND; 4096],
        standing: None,
    };
    let writes = (0..40).map(|number| Write::Vote(numbered(number), record.clone()));
    write(&open(folder.path()), writes.collect(), 0);
    assert_eq!(open(folder.path()).saved(table(1)).unwrap().open_votes.len(), 40);
}

#[test]
fn a_database_of_another_network_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(open(folder.path()));
    let error =
        Store::open(&folder.path().join("db"), NetworkId([3; 32]), NodeId([2; 32])).err().unwrap();
    assert!(format!("{error:#}").contains("belongs to network 0101"));
}
