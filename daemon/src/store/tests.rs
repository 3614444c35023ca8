use std::collections::BTreeMap;

use fpc_proto::{
    Leaning, SpendId, Spends,
    mana::ManaTable,
    votes::{Archive, CertifiedState, Extension, Justification, StatementRecord},
};
use rand::{RngExt, SeedableRng, rngs::ChaCha12Rng};

use super::*;

const SPEND: SpendId = SpendId([9; 32]);

fn open(folder: &Path) -> Store {
    Store::open(&folder.join("db"), NetworkId([1; 32]), NodeId([2; 32])).unwrap()
}

fn open_certified(folder: &Path) -> Store {
    let store = open(folder);
    store.founding_table(&table(1), None).unwrap();
    store
}

fn open_with_log(folder: &Path) -> Store {
    let store = open_certified(folder);
    store.begin_log(|| Ok(0)).unwrap();
    store
}

fn certified(number: u32, status: Status) -> VoteRecord {
    let (texts, spends) = Spends::from(vec![number.to_string()]).into_parts();
    let certified =
        Some(CertifiedState { texts, leaning: Leaning::Like, lock: None, justification: None });
    VoteRecord { opinion: Opinion::Like, status, rounds: 2, invalid: false, spends, certified }
}

fn winners(numbers: std::ops::Range<u32>) -> Vec<Write> {
    numbers.map(|number| Write::Vote(numbered(number), certified(number, Status::Final))).collect()
}

/// Which of the first 3000 the store has, by id and by spend.
fn known_winners(store: &Store) -> Vec<u32> {
    let archive = StoreArchive::new(store);
    let is_known = |number: &u32| {
        let (id, spend) = (numbered(*number), SpendId::of(&number.to_string()));
        assert_eq!(archive.vote(&id).map(|_| id), archive.winner(&spend));
        archive.vote(&id) == Some(certified(*number, Status::Final))
    };
    let known = (0..3000).filter(is_known).collect();
    archive.finish().unwrap();
    known
}

fn vote(number: u8, status: Status) -> Write {
    let record = VoteRecord {
        opinion: Opinion::Like,
        status,
        rounds: 3,
        invalid: false,
        spends: [SPEND].into(),
        certified: None,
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
    store.empty_wal().unwrap();
    assert!(StoreArchive::new(&store).winner(&SPEND).is_some());

    store.expire(150, 0, false).unwrap();
    let archive = StoreArchive::new(&store);
    assert_eq!((archive.vote(&VoteId([1; 32])), archive.winner(&SPEND).is_some()), (None, false));
    assert_eq!(archive.undecided_spenders(&SPEND), [VoteId([2; 32])]);
    assert!(matches!(store.events(1, 10).unwrap(), EventPage::Expired(2)));
    assert!(matches!(store.events(2, 10).unwrap(), EventPage::Events(events) if events.len() == 1));
    assert!(matches!(store.events(4, 10).unwrap(), EventPage::Ahead(3)));
}

#[test]
fn events_expire_at_least_as_fast_as_they_come() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store.note_age(100).unwrap();
    let retention = Retention { keep: std::time::Duration::ZERO, prunes: false, period_ms: 1000 };
    let mut upkeep = upkeep::Upkeep::new(&store, retention).unwrap();
    write(&store, (0..70_000).map(|it| Write::Wanted(numbered(it))).collect(), 100);
    upkeep.tidy(&store, 0).unwrap();
    assert_eq!(store.entries().unwrap(), 0);
}

#[test]
fn the_feed_pages_through_expired_winners_up_to_a_restore() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    write(&store, winners(1..6), 100);
    store.expire(150, 0, false).unwrap();
    assert_eq!(StoreArchive::new(&store).winner(&SpendId::of("1")), Some(numbered(1)));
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
    assert!(format!("{error:#}").contains(&format!("format version {}", VERSION + 1)));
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
    let (mut logged, mut cursor, mut is_last) = (Vec::new(), Default::default(), false);
    while !is_last {
        let ids;
        (ids, cursor, is_last) = archive.decisions(cursor, rng.random_range(1..2000));
        logged.extend(ids);
    }
    logged.sort();
    let decided = records().filter(|(_, record)| record.status == Status::Final);
    assert!(decided.map(|(id, _)| id).eq(logged));
    for (id, spend) in (0..IDS).map(|it| (numbered(it), SpendId::of(&it.to_string()))) {
        let record = model.get(&id).map(|(record, _)| record.clone());
        let status = record.as_ref().map(|record| record.status);
        assert_eq!(archive.vote(&id), record);
        assert_eq!(archive.winner(&spend).is_some(), status == Some(Status::Final));
        assert_eq!(archive.undecided_spenders(&spend) == [id], status == Some(Status::Undecided));
    }
}

const IDS: u32 = 1200;

fn numbered(number: u32) -> VoteId {
    VoteId(blake3::hash(&number.to_le_bytes()).into())
}

fn stays(record: &VoteRecord) -> bool {
    record.status == Status::Voting || record.certified.is_some()
}

#[test]
fn writes_commits_expiry_and_restarts_in_any_order_lose_and_revive_nothing() {
    for seed in 0..12 {
        let (open, is_certified): (fn(&Path) -> Store, _) = match seed {
            8.. => (open_with_log, true),
            _ if seed % 2 == 1 => (open_certified, true),
            _ => (open, false),
        };
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), ChaCha12Rng::seed_from_u64(seed));
        let (mut store, mut model) = (open(folder.path()), Model::new());
        for now_ms in 1..100 {
            match rng.random_range(0..10) {
                0 => {
                    drop(store);
                    store = open(folder.path());
                }
                1..=3 => {
                    // A batch with an undecided vote does not go through the write-ahead log.
                    let kinds = rng.random_range(2..=3);
                    let writes = (0..rng.random_range(1..IDS / 4)).filter_map(|_| {
                        let number = rng.random_range(0..IDS);
                        let id = numbered(number);
                        let status = [Status::Voting, Status::Final, Status::Undecided]
                            [rng.random_range(0..kinds)];
                        let mut record =
                            VoteRecord { rounds: now_ms as u16, ..certified(number, status) };
                        record.certified.take_if(|_| !is_certified);
                        let is_final =
                            model.get(&id).is_some_and(|(known, _)| known.status == Status::Final);
                        (!is_final).then(|| {
                            model.insert(id, (record.clone(), now_ms));
                            Write::Vote(id, record)
                        })
                    });
                    write(&store, writes.collect(), now_ms);
                }
                4 => {
                    store.empty_wal().unwrap();
                    store.index.write_if_due().unwrap();
                    (0..3).for_each(|_| _ = store.index.renew_filter().unwrap());
                }
                5..=6 => {
                    // A decision may stay until a commit, but never goes early.
                    let before_ms = now_ms.saturating_sub(5);
                    store.expire(before_ms, 0, false).unwrap();
                    model.retain(|id, (record, ended_ms)| {
                        stays(record) || *ended_ms >= before_ms || store.vote(id).unwrap().is_some()
                    });
                }
                _ => store.empty_wal().unwrap(),
            }
            assert_shows(&store, &model, &mut rng);
        }

        store.empty_wal().unwrap();
        store.note_age(100).unwrap();
        store.expire(u64::MAX, 0, false).unwrap();
        drop(store);
        model.retain(|_, (record, _)| stays(record));
        let store = open(folder.path());

        assert_shows(&store, &model, &mut rng);
    }
}

#[test]
fn open_votes_that_a_commit_carries_over_outlast_a_crash_a_lost_log_and_a_backup() {
    for loses_log in [false, true] {
        let (folder, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (store, path) = (open_with_log(folder.path()), folder.path().join("db"));
        let open = (0..3000).map(|it| Write::Vote(numbered(it), certified(it, Status::Voting)));
        write(&store, winners(0..1), 0);
        write(&store, open.skip(1).collect(), 0);
        store.empty_wal().unwrap();
        write(&store, winners(1..1000), 0);
        store.empty_wal().unwrap();
        write(&store, winners(1000..2000), 0);
        assert_eq!(store.memory().memtable.len(), 2000);

        let check = |store: Store, won: u32| {
            let archive = StoreArchive::new(&store);
            for number in 0..3000 {
                let (id, has_won) = (numbered(number), number < won);
                let status = if has_won { Status::Final } else { Status::Voting };
                assert_eq!(archive.vote(&id), Some(certified(number, status)));
                assert_eq!(
                    archive.winner(&SpendId::of(&number.to_string())),
                    has_won.then_some(id)
                );
            }
            archive.finish().unwrap();
            let mut open =
                Vec::from_iter((won..3000).map(|it| (numbered(it), certified(it, Status::Voting))));
            open.sort_by_key(|(id, _)| *id);
            assert_eq!(store.saved(table(1)).unwrap().open_votes, open);
        };
        restore(&path, &elsewhere.path().join("db"), (NetworkId([1; 32]), NodeId([2; 32])))
            .unwrap();
        check(open_with_log(elsewhere.path()), 2000);
        drop(store);
        loses_log.then(|| std::fs::remove_file(wal::path_of(&path)).unwrap());
        check(open_with_log(folder.path()), if loses_log { 1000 } else { 2000 });
    }
}

#[test]
fn an_index_that_is_missing_behind_ahead_or_damaged_gives_no_wrong_answer() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let grow = |numbers: std::ops::Range<u32>| {
        let store = open_certified(folder.path());
        for first in numbers.step_by(250) {
            write(&store, winners(first..first + 250), 0);
            store.empty_wal().unwrap();
            store.index.write_if_due().unwrap();
            (0..3).for_each(|_| _ = store.index.renew_filter().unwrap());
            assert_eq!(known_winners(&store), Vec::from_iter(0..first + 250));
        }
        store.close().unwrap();
    };
    let assert_has =
        |count| assert_eq!(known_winners(&open(folder.path())), Vec::from_iter(0..count));
    grow(0..500);
    std::fs::copy(path("db"), path("old")).unwrap();
    std::fs::rename(path("db.index"), path("old.index")).unwrap();
    grow(500..3000);
    assert_has(3000);
    std::fs::remove_dir_all(path("db.index")).unwrap();
    std::fs::rename(path("old.index"), path("db.index")).unwrap();
    assert_has(3000);

    for table in std::fs::read_dir(path("db.index/tables")).unwrap() {
        let (file, size) = table.map(|it| (it.path(), it.metadata().unwrap().len())).unwrap();
        let file = std::fs::File::options().write(true).open(file).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, &[0; 64], size / 2).unwrap();
    }
    let store = open(folder.path());
    let error = (0..3000).find_map(|number| store.vote(&numbered(number)).err()).unwrap();
    assert!(error.to_string().contains("the next start builds it anew"), "{error:#}");
    drop(store);
    assert_has(3000);

    let newest = std::fs::read(path("db.index/current")).unwrap();
    let manifest = path(&format!("db.index/v{}", newest[0]));
    let mut bytes = std::fs::read(&manifest).unwrap();
    let levels = bytes.iter().skip(3).position(|byte| *byte == 7).unwrap() + 3;
    bytes[levels] = 6;
    std::fs::write(manifest, bytes).unwrap();
    assert_has(3000);

    std::fs::rename(path("old"), path("db")).unwrap();
    assert_has(500);
}

#[test]
fn the_small_batches_of_many_stops_are_merged_before_the_tree_loses_count() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_certified(folder.path());
    for first in (0..3000).step_by(15) {
        write(&store, winners(first..first + 15), 0);
        store.empty_wal().unwrap();
        store.index.write_unless_few().unwrap();
    }
    drop(store);
    assert_eq!(known_winners(&open(folder.path())).len(), 3000);
    let tables = std::fs::read_dir(folder.path().join("db.index/tables")).unwrap().count();
    assert!(tables < 50, "200 batches have left {tables} tables");
}

#[test]
fn pages_of_the_log_hold_each_decision_once_and_end_with_a_whole_run_where_one_fits() {
    let folder = tempfile::tempdir().unwrap();
    let (store, mut log) = (open_certified(folder.path()), Vec::new());
    for (numbers, is_committed) in
        [(0..40, true), (40..80, true), (80..230, true), (230..270, false)]
    {
        let mut numbers: Vec<_> = numbers.collect();
        numbers.sort_by_key(|number| numbered(*number));
        log.extend(numbers.iter().map(|number| numbered(*number)));
        write(&store, numbers.into_iter().flat_map(|it| winners(it..it + 1)).collect(), 0);
        is_committed.then(|| store.empty_wal().unwrap());
    }
    let (archive, mut pages, mut cursor) =
        (StoreArchive::new(&store), Vec::new(), Default::default());
    while let (ids, next, _) = archive.decisions(cursor, 100)
        && !ids.is_empty()
    {
        pages.push(ids);
        cursor = next;
    }
    assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), [80, 100, 90]);
    assert_eq!(pages.concat(), log);
}

#[test]
fn peers_are_told_of_every_decision_but_ordered_winners_and_derived_losses() {
    let folder = tempfile::tempdir().unwrap();
    let store = open_certified(folder.path());
    store.begin_log(|| Ok(0)).unwrap();
    let loss = |number: u32, justification| {
        let mut record =
            VoteRecord { opinion: Opinion::Dislike, ..certified(number, Status::Final) };
        record.certified.as_mut().unwrap().justification = Some(justification);
        Write::Vote(numbered(number), record)
    };
    let losses = vec![
        loss(100, Justification::LostTo(numbered(0))),
        loss(103, Justification::Round((0, 1))),
        loss(102, Justification::Round((0, 1))),
        loss(101, Justification::Round((0, 1))),
    ];
    write(&store, [winners(0..5), losses, winners(5..20)].concat(), 0);
    let (ordered, mut head) =
        (Vec::from_iter((0..10).chain(11..18).map(numbered)), LogHead::default());
    ordered.iter().for_each(|_| head.tree.push(0, Digest::default(), |_, _| ()));
    let head = LogHead { number: 1, ..head };
    let extension =
        Extension { lists: vec![ordered], subtrees: Vec::new(), head, certificate: None };
    write(&store, vec![Write::Log(extension.into())], 0);
    for limit in [100, 100, 1, 2] {
        let (archive, mut told, mut page) =
            (StoreArchive::new(&store), Vec::new(), <(Vec<_>, _, bool)>::default());
        while !page.2 {
            page = archive.decisions(page.1, limit);
            assert!(page.0.len() <= limit, "a peer refuses a longer page");
            told.extend(page.0);
        }
        assert_eq!(told, [103, 102, 101, 10, 18, 19].map(numbered));
        drop(archive);
        store.empty_wal().unwrap();
    }
    assert_eq!(StoreArchive::new(&store).log().unordered(100), [10, 18, 19].map(numbered));
}

#[test]
fn a_crash_keeps_what_the_log_has_and_a_lost_log_counts_as_a_restore() {
    let folder = tempfile::tempdir().unwrap();
    let (database, statement) =
        (folder.path().join("db"), StatementRecord::Borrowed(0, Default::default()));
    let run = |numbers: std::ops::Range<u32>| {
        let store = open_certified(folder.path());
        let (is_restored, _) = store.begin_run(&database, 1).unwrap();
        let (known, guard) = (known_winners(&store), store.saved(table(1)).unwrap().guard);
        let statements = StoreArchive::new(&store).statements(7).len();
        write(&store, Vec::new(), 0);
        let more =
            [Write::Guard(numbers.end.into()), Write::Statements(7, vec![statement.clone()])];
        write(&store, [winners(numbers), more.into()].concat(), 0);
        assert!(!store.memory().memtable.is_empty());
        assert_eq!(StoreArchive::new(&store).statements(7).len(), statements + 1);
        (is_restored, known, guard, statements)
    };
    run(0..2);
    assert_eq!(run(2..4), (false, vec![0, 1], 2, 1));
    std::fs::remove_file(wal::path_of(&database)).unwrap();
    assert_eq!(run(4..6), (true, vec![0, 1], 2, 1));
    std::fs::write(wal::path_of(&database), "").unwrap();
    assert_eq!(run(6..8), (true, vec![0, 1], 2, 1));
}

#[test]
fn a_batch_larger_than_any_record_may_be_survives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let record = VoteRecord {
        opinion: Opinion::Like,
        status: Status::Voting,
        rounds: 0,
        invalid: false,
        spends: [SPEND; 4096].into(),
        certified: None,
    };
    let writes = (0..40).map(|number| Write::Vote(numbered(number), record.clone()));
    write(&open(folder.path()), writes.collect(), 0);
    assert_eq!(open(folder.path()).saved(table(1)).unwrap().open_votes.len(), 40);
}

fn widest_winner(number: u32) -> (VoteId, VoteRecord) {
    let texts: Vec<_> = (0..4096).map(|coin| format!("{number:04}{coin:04}").repeat(128)).collect();
    let ((texts, spends), mut record) =
        (Spends::from(texts).into_parts(), certified(0, Status::Final));
    record.certified.as_mut().unwrap().texts = texts;
    (numbered(number), VoteRecord { spends, ..record })
}

#[test]
fn a_wide_winner_is_read_once_for_all_of_its_spends() {
    let folder = tempfile::tempdir().unwrap();
    let (store, (id, record)) = (open_certified(folder.path()), widest_winner(0));
    write(&store, vec![Write::Vote(id, record.clone())], 1);
    store.empty_wal().unwrap();
    let archive = StoreArchive::new(&store);
    assert!(record.spends.iter().all(|spend| archive.winner(spend) == Some(id)));
    assert!(archive.bytes_read() < 5 << 20, "{}", archive.bytes_read());
}

#[test]
fn a_large_file_of_lasting_decisions_is_not_shrunk_when_their_events_expire() {
    let shrinks_with = |count| {
        let folder = tempfile::tempdir().unwrap();
        let store = open_certified(folder.path());
        write(
            &store,
            (0..count).map(widest_winner).map(|(id, it)| Write::Vote(id, it)).collect(),
            1,
        );
        store.empty_wal().unwrap();
        store.note(Noted::Peak, 800_000).unwrap();
        let retention =
            Retention { keep: std::time::Duration::ZERO, prunes: false, period_ms: 100 };
        upkeep::Upkeep::new(&store, retention).unwrap().tidy(&store, 400 << 20).unwrap();
        store.noted(Noted::Peak).unwrap() != Some(800_000)
    };
    assert!(shrinks_with(1) && !shrinks_with(3));
}

#[test]
fn a_database_of_another_network_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(open(folder.path()));
    let error =
        Store::open(&folder.path().join("db"), NetworkId([3; 32]), NodeId([2; 32])).err().unwrap();
    assert!(format!("{error:#}").contains("belongs to network 0101"));
}
