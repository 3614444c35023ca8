//! libFuzzer targets for every decoder of network input. Run them with `scripts/fuzz`.
//!
//! They share one binary, since linking the daemon takes long. `FUZZ_TARGET` chooses.
#![no_main]

use std::sync::LazyLock;

use ed25519_dalek::SigningKey;
use fpc_client::{ManaRow, Verifier};
use fpc_daemon::{
    beacon::{self, Beacon, drand},
    daemon::Presence,
    files::{
        genesis::{BeaconSource, Genesis, Parameters},
        mana, text,
    },
};
use fpc_lab::fuzz;
use fpc_proto::{
    NetworkId, NodeId,
    statement::{Certificate, Proof},
    wire,
};

type Target = fn(&[u8]);

const TARGETS: [(&str, Target); 6] = [
    ("request", fuzz::request),
    ("reply", fuzz::reply),
    ("gossip", fuzz::gossip),
    ("beacon", beacon_messages),
    ("greetings", greetings),
    ("text", text_bodies),
];

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|(known, _)| *known == name).expect("FUZZ_TARGET names a target").1
});

static COMMITTEE: LazyLock<(Genesis, Vec<[u8; 32]>)> = LazyLock::new(|| {
    let (key, secrets) = beacon::deal((0..3).map(|number| NodeId([number; 32])).collect()).unwrap();
    (Parameters::default().genesis(0, 1000, BeaconSource::Committee(key)).unwrap(), secrets)
});

/// Shares and values. The fuzzer has no key, so no input may end a round.
fn beacon_messages(data: &[u8]) {
    let (genesis, secrets) = &*COMMITTEE;
    let mut beacon = Beacon::new(
        (&genesis.beacon, genesis.schedule()),
        NodeId([0; 32]),
        || Ok(Some(secrets[0])),
        2000,
    )
    .unwrap();
    beacon.release(3000);
    if let Ok((round, _)) = beacon.on_share(NodeId([1; 32]), data) {
        assert_eq!(beacon.combine(round, &mut Vec::new()), None);
    }
    assert!(!matches!(beacon.on_value(data), Ok(Some(_))));
}

fn presence(key: u8) -> Presence {
    Presence::new(SigningKey::from_bytes(&[key; 32]), NetworkId::default(), 0)
}

/// Hellos and their replies. The fuzzer has no key, so no input may make a node yield.
fn greetings(data: &[u8]) {
    let (mut node, peer) = (presence(1), NodeId([2; 32]));
    node.on_hello((peer, true), data, None);
    node.on_welcome(peer, Some(data), 0);
    assert_eq!(node.yielded_ms, None);
}

/// What comes as text: a mana table, a drand relay's answers, a proof, a certificate and the epochs.
fn text_bodies(data: &[u8]) {
    _ = drand::parse_answer(data, 1);
    let Ok(content) = text::decode(data) else { return };
    _ = serde_json::from_str::<beacon::ChainInfo>(&content).map(|info| info.check());
    if let Ok(table) = mana::parse(&content) {
        assert_eq!(mana::parse(&mana::to_csv(&table)).unwrap(), table);
    }
    _ = text::parse_json_up_to::<Proof>(&content, 2).map(|proof| proof.verify());
    if let Ok(value) = text::parse_json(&content) {
        let mut verifier = Verifier::new(r#"{"version": 2}"#).unwrap();
        verifier.trust_table(0, &[ManaRow::new(NodeId([1; 32]).to_string(), 1)]).unwrap();
        _ = verifier.add_epochs(&value);
        assert!(verifier.epoch() == 0 && verifier.verify(&value, None).is_err());
    }
    if let Ok(found) = text::parse_json::<Certificate>(&content)
        && found.verify(&fuzz::electorate()).is_ok()
    {
        let real = fuzz::certificate();
        assert_eq!((found.id, found.opinion, found.spends), (real.id, real.opinion, real.spends));
    }
}

/// Valid inputs to start from, since the fuzzer cannot guess ids or curve points.
fn seed_corpus() {
    let Ok(folder) = std::env::var("FUZZ_CORPUS") else { return };
    let id = NodeId([1; 32]);
    let proof = fuzz::samples().iter().find_map(|bytes| wire::decode::<Proof>(bytes).ok());
    let (key, secrets) = beacon::deal(vec![id]).unwrap();
    let signature =
        beacon::Committee::new(&key).unwrap().secret_share(0, &secrets[0]).unwrap().sign(3);
    let mut peer = presence(2);
    let welcomes = [presence(1), presence(1)]
        .map(|run| peer.on_hello((id, true), &run.hello(), proof.as_ref()).unwrap());
    let others = [
        peer.hello(),
        welcomes[1].clone(),
        br#"{"public_key": "00", "period": 3, "genesis_time": 1, "groupHash": "00", "schemeID": "pedersen-bls-chained"}"#.to_vec(),
        format!("title\nnode;mana\n{id};\"1.000.000,00\"\n").into_bytes(),
        format!("[{{\"node\": \"{id}\", \"mana\": 1}}]").into_bytes(),
        format!("{{\"{id}\": \"1\"}}").into_bytes(),
        br#"{"round": 2, "signature": "00", "previous_signature": "00"}"#.to_vec(),
        serde_json::to_vec(&proof).unwrap(),
        serde_json::to_vec(&fuzz::certificate()).unwrap(),
include_bytes!("../tests/stored/home-3/epochs.json").to_vec(),
        wire::encode(&wire::BeaconShare { round: 3, member: 1, signature: signature.clone() }),
        wire::encode(&wire::BeaconValue {
            round: 3,
            signature,
            previous_signature: Default::default(),
        }),
    ];
    for (number, sample) in
        fuzz::samples().into_iter().chain(fuzz::certified_samples()).chain(others).enumerate()
    {
        std::fs::write(format!("{folder}/seed-{number}"), sample).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: seed_corpus(), |data: &[u8]| TARGET(data));
