use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

use super::*;

fn id(member: usize) -> NodeId {
    NodeId([member as u8; 32])
}

/// Five members at the start of round 1, whose end is at 1000 ms.
fn members() -> Vec<Beacon> {
    let (key, secrets) = deal((0..5).map(id).collect()).unwrap();
    let origin = (&BeaconSource::Committee(key), Schedule::new(0, 1000));
    (0..5)
        .map(|member| Beacon::new(origin, id(member), || Ok(Some(secrets[member])), 0).unwrap())
        .collect()
}

fn value_from(beacon: &mut Beacon, shares: &[BeaconShare]) -> (Option<Fresh>, Vec<NodeId>) {
    for share in shares {
        beacon.on_share(id(share.member as usize), &wire::encode(share)).unwrap();
    }
    let mut forgers = Vec::new();
    (beacon.combine(1, &mut forgers), forgers)
}

#[test]
fn no_share_is_released_before_the_round_ends() {
    let beacon = &mut members()[0];
    assert_eq!((beacon.next_release_ms(5), beacon.release(999)), (Some(1000), None));
    assert_eq!(beacon.release(1000).map(|share| share.round), Some(1));
    assert_eq!(beacon.release(1999), None);
}

#[test]
fn any_majority_makes_the_same_value_and_a_minority_makes_none() {
    let mut members = members();
    let shares: Vec<_> = members.iter_mut().map(|member| member.release(1000).unwrap()).collect();
    assert_eq!(value_from(&mut members[0], &shares[1..2]).0, None);
    let first = value_from(&mut members[0], &shares[2..3]).0.unwrap();
    assert_eq!(value_from(&mut members[4], &shares[2..4]).0, Some(first.clone()));
    assert_eq!(members[1].on_value(&wire::encode(&first.value)), Ok(Some(first.clone())));
    assert_eq!(members[1].accept(BeaconValue { round: 2, ..first.value }), Err(Invalid));
}

#[test]
fn a_forged_share_is_named_and_does_not_stop_the_value() {
    let mut members = members();
    let mut shares: Vec<_> =
        members.iter_mut().map(|member| member.release(1000).unwrap()).collect();
    shares[1].signature = shares[4].signature.clone();
    let (value, forgers) = value_from(&mut members[0], &shares[1..4]);
    assert!(value.is_some());
    assert_eq!(forgers, [id(1)]);
    assert_eq!(members[0].margin(|_| true), Some(0));
    assert_eq!(members[2].on_share(id(3), &wire::encode(&shares[1])), Err(Invalid));
    assert_eq!(members[2].on_share(id(3), &wire::encode(&shares[4])), Ok((1, true)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_changed_share_or_value_is_passed_on(place: Index, flip in 1..=255u8) {
        let mut members = members();
        let shares: Vec<_> = members.iter_mut().map(|member| member.release(1000).unwrap()).collect();
        let value = value_from(&mut members[0], &shares).0.unwrap().value;
        let [share, value] = [wire::encode(&shares[1]), wire::encode(&value)].map(|mut bytes| {
            *place.get_mut(&mut bytes) ^= flip;
            bytes
        });
        prop_assert!(!matches!(members[2].on_share(id(9), &share), Ok((_, true))));
        prop_assert!(!matches!(members[2].on_value(&value), Ok(Some(_))));
    }
}
