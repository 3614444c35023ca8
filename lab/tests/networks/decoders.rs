//! Property tests of every decoder, over mutations of valid messages.

use fpc_lab::fuzz;
use fpc_proto::{
    statement::Proof,
    wire::{self, BeaconShare, BeaconValue, Published, Reply, Request},
};
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};
use serde::{Serialize, de::DeserializeOwned};

fn mutated() -> impl Strategy<Value = Vec<u8>> {
    let edits = prop::collection::vec((any::<Index>(), any::<u8>()), 0..4);
    (
        prop::sample::select([fuzz::samples(), fuzz::certified_samples()].concat()),
        edits,
        prop::option::weighted(0.1, any::<Index>()),
    )
        .prop_map(|(mut bytes, edits, cut)| {
            edits.iter().for_each(|(place, value)| *place.get_mut(&mut bytes) = *value);
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
            bytes
        })
}

fn is_canonical<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    wire::decode::<T>(bytes).map_or(true, |value| wire::encode(&value) == bytes)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_decodes_has_exactly_one_encoding(bytes in mutated()) {
        prop_assert!(is_canonical::<Request>(&bytes) && is_canonical::<Reply>(&bytes));
        prop_assert!(is_canonical::<Published>(&bytes) && is_canonical::<Proof>(&bytes));
        prop_assert!(is_canonical::<BeaconShare>(&bytes) && is_canonical::<BeaconValue>(&bytes));
    }

    #[test]
    fn no_message_frames_a_bystander_opens_a_vote_or_goes_unanswered(bytes in mutated()) {
        fuzz::request(&bytes);
        fuzz::reply(&bytes);
        fuzz::gossip(&bytes);
    }
}

/// Changing any of these breaks released nodes.
#[test]
fn the_wire_format_is_the_released_one() {
    let hex = |bytes: &Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let pinned = [
        (fuzz::samples(), include_str!("wire-v1.hex")),
        (fuzz::certified_samples(), include_str!("wire-v2.hex")),
    ];
    for (samples, lines) in pinned {
        assert_eq!(samples.iter().map(hex).collect::<Vec<_>>(), lines.lines().collect::<Vec<_>>());
    }
}
