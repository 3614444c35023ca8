use std::sync::Arc;

use ed25519_dalek::SigningKey;
use fpc_proto::{
    Digest, NetworkId, NodeId,
    Opinion::{self, Dislike, Like},
    VoteId,
    mana::{Gossipers, ManaError, ManaTable, Weights, zipf_exponent},
    statement::{Opinions, Proof, ProofError, Signable, Statement, Version, VoteList},
    wire::{self, Bytes},
};
use proptest::{collection, prelude::*, test_runner::RngSeed};

const NETWORK: NetworkId = NetworkId([1; 32]);

fn list(numbers: impl IntoIterator<Item = u32>) -> Arc<VoteList> {
    let id = |number: u32| VoteId(std::array::from_fn(|i| number.to_be_bytes()[i % 4]));
    Arc::new(VoteList::new(numbers.into_iter().map(id).collect()).unwrap())
}

/// Likes everything but the entry at `index`.
fn statement(list: &Arc<VoteList>, round: u64, index: usize, said: Option<Opinion>) -> Statement {
    let opinions = (0..list.len()).map(|i| if i == index { said } else { Some(Like) }).collect();
    Statement::sign(&SigningKey::from_bytes(&[2; 32]), NETWORK, round, list.clone(), opinions)
}

fn proof(len: u32, index: usize) -> Proof {
    let list = list(0..len);
    let [like, dislike] = [Like, Dislike].map(|said| statement(&list, 5, index, Some(said)));
    Proof::between(NETWORK, &like, &dislike).unwrap()
}

#[test]
fn a_proof_stays_under_16_kib_with_100_000_open_votes() {
    let proof = proof(100_000, 54_321);
    let json = serde_json::to_string_pretty(&proof).unwrap();
    assert!(json.len() < 16 * 1024 && wire::encode(&proof).len() < 5 * 1024);
    assert_eq!(serde_json::from_str::<Proof>(&json).unwrap().verify(), Ok(()));
}

#[test]
fn unknown_beside_an_opinion_and_a_change_between_rounds_are_not_berserk() {
    let list = list(0..3);
    let like = statement(&list, 5, 1, Some(Like));
    for other in [statement(&list, 5, 1, None), statement(&list, 6, 1, Some(Dislike))] {
        assert_eq!(Proof::between(NETWORK, &like, &other), None);
        let vote = list.ids()[1];
        let excerpts = [like.excerpt(&vote).unwrap(), other.excerpt(&vote).unwrap()];
        assert!(
            Proof::assemble((Version::V1, NETWORK), (like.signer, 5, vote), Like, excerpts)
                .verify()
                .is_err()
        );
    }
}

#[test]
fn a_proof_of_a_later_version_is_refused_by_name() {
    assert_eq!(Proof { version: 3, ..proof(1, 0) }.verify(), Err(ProofError::Version(3)));
}

#[test]
fn a_key_of_small_order_signs_nothing() {
    // With the neutral point as key and as R, the lax equation holds for every message.
    let neutral: [u8; 32] = std::array::from_fn(|index| u8::from(index == 0));
    let signable = Signable::query(NETWORK, NodeId(neutral), 1, Digest::default());
    assert!(!signable.is_signed(&Bytes([neutral, [0; 32]].concat())));
}

#[test]
fn a_list_must_be_strictly_ascending() {
    assert_eq!(VoteList::new(vec![VoteId([1; 32]), VoteId([1; 32])]), None);
    assert_eq!(VoteList::new(vec![VoteId([2; 32]), VoteId([1; 32])]), None);
}

#[test]
fn a_table_ranks_by_mana_sums_past_64_bits_and_refuses_duplicates() {
    let node = |number| NodeId([number; 32]);
    let table =
        ManaTable::new(vec![(node(3), 5), (node(2), u64::MAX), (node(1), u64::MAX), (node(4), 0)])
            .unwrap();
    assert_eq!(table.ids(), [node(1), node(2), node(3)]);
    assert_eq!(table.weights().total(), 2 * u128::from(u64::MAX) + 5);
    let twice = ManaTable::new(vec![(node(1), 1), (node(2), 1), (node(1), 0)]);
    assert_eq!(twice, Err(ManaError::Duplicate { node: node(1), first: 0, second: 2 }));
}

#[test]
fn the_number_of_gossipers_follows_the_paper() {
    let zipf =
        |s: f64| Weights::new((1..=1000).map(|rank| (1e15 / f64::from(rank).powf(s)) as u64));
    assert!((zipf_exponent(&zipf(0.9)) - 0.9).abs() < 1e-6);
    assert_eq!(
        [1, 2, 8, 9].map(|n| Gossipers::Log2.count(&Weights::new(vec![1; n]))),
        [0, 1, 3, 4]
    );
    assert_eq!([0.5, 1.0, 2.0].map(|s| Gossipers::Balanced.count(&zipf(s))), [10, 32, 10]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_entry_can_be_proven_and_no_bit_of_a_proof_can_change(len in 1..3000u32, index: usize, bit: usize) {
        let proof = proof(len, index % len as usize);
        prop_assert_eq!(proof.verify(), Ok(()));
        let mut bytes = wire::encode(&proof);
        let bit = bit % (bytes.len() * 8);
        bytes[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(wire::decode::<Proof>(&bytes).map_or(true, |changed| changed.verify().is_err()));
    }

    #[test]
    fn a_delta_rebuilds_the_list(old in collection::btree_set(0..99u32, 0..70), new in collection::btree_set(0..99u32, 0..70)) {
        let (old, new) = (list(old), list(new));
        prop_assert_eq!(old.apply(&new.delta_from(&old).0), Some(VoteList::clone(&new)));
    }

    #[test]
    fn opinions_have_exactly_one_encoding(bytes in collection::vec(any::<u8>(), 0..3), len in 0..9usize) {
        if let Some(opinions) = Opinions::from_bytes(Bytes(bytes.clone()), len) {
            prop_assert_eq!(opinions.iter().collect::<Opinions>().to_bytes(), Bytes(bytes));
        }
    }
}
