//! One valid message of each kind, to be mutated. Tests also pin their bytes.

use fpc_proto::{
    SpendId,
    statement::{Certificate, Checkpoint, Claim, Proof, Provable, Quorum},
    wire::{
        Ask, BeaconShare, BeaconValue, Brief, Bundle, Cursor, Knows, LogPage, Proposal, Shown,
        StatementRecord, VList,
    },
};

use super::*;

/// Those of the first release.
pub fn samples() -> Vec<Vec<u8>> {
    let state = |opinion| {
        let opinions = (0..VOTES).map(|_| Some(opinion)).collect();
        Statement::sign(&key(1), NETWORK, ROUND, list(Version::V1), opinions)
    };
    let (like, dislike) = (state(Opinion::Like), state(Opinion::Dislike));
    let proof = Proof::between(NETWORK, &like, &dislike).expect("the two contradict each other");
    let (ids, root) = (list(Version::V1).ids().to_vec(), list(Version::V1).root());
    let longer = list_from(1, Version::V1);
    let bodies =
        [ListBody::Known, longer.delta_from(&list(Version::V1)).0, ListBody::Full(ids.clone())];
    let vlist = VList { votes: ids.clone(), rows: vec![(sender(), dislike.opinions.to_bytes())] };

    let share = BeaconShare { round: ROUND, member: 1, signature: Bytes(vec![2; 48]) };
    let value = BeaconValue {
        round: ROUND,
        signature: Bytes(vec![3; 48]),
        previous_signature: Bytes::default(),
    };

    let queries = bodies.clone().map(|list| {
        Request::Query(Query {
            round: ROUND,
            root,
            list,
            wants_vlist: true,
            signature: Bytes::default(),
        })
    });
    let requests = queries.into_iter().chain([
        Request::Evidence { signer: sender(), round: ROUND, vote: ids[0] },
        Request::Proofs { known: vec![sender()] },
        Request::List { root },
        Request::Ping,
        Request::Beacon { round: ROUND },
    ]);
    let replies = [
        Reply::Answer {
            opinions: like.opinions.to_bytes(),
            signature: like.signature.clone(),
            vlist: Some(vlist),
        },
        Reply::NeedList,
        Reply::Refused,
        Reply::Evidence(proof.like.clone()),
        Reply::Proofs(vec![proof.clone()]),
        Reply::List(ids),
        Reply::Pong { now_ms: 2000 },
        Reply::Beacon(Bytes(wire::encode(&value))),
    ];
    (requests.map(|request| wire::encode(&request)))
        .chain(replies.iter().map(wire::encode))
        .chain(bodies.map(|body| wire::encode(&Published::of(&like, body))))
        .chain([wire::encode(&proof), wire::encode(&share)])
        .collect()
}

/// All three holders have marked the first vote.
pub fn certificate() -> Certificate {
    let (electorate, id, opinion) = (electorate(), VoteId([0; 32]), Opinion::Like);
    let marks = [0, 1, 2].map(|it| Provable::from(Arc::new(stated(it, Stance::marked(opinion)))));
    let claim = Claim { id, seal: Spends::default().seal(), opinion, is_final: true };
    let quorum = Quorum::cut(claim, marks.iter(), &electorate).expect("all holders are a quorum");
    Certificate::new(&electorate, id, opinion, Spends::default(), quorum)
}

/// Those that the certified rules add or change.
pub fn certified_samples() -> Vec<Vec<u8>> {
    let (like, dislike) = (
        stated(1, Stance::marked(Opinion::Like)),
        stated(1, Stance::Says(Leaning::Defer, Backing::Quorum)),
    );
    let proof = Proof::between(NETWORK, &like, &dislike).expect("the two contradict each other");
    let (known, Certificate { id, opinion, quorum, .. }) = (list(Version::V2), certificate());
    let bodies = [list_from(1, Version::V2).delta_from(&known).0, known.whole()];
    let query = |list| {
        Request::Query(Query {
            round: ROUND,
            root: known.root(),
            list,
            wants_vlist: true,
            signature: Bytes::default(),
        })
    };
    let asks = [Knows::Lock((0, 2)), Knows::Decision(opinion)].map(|knows| Ask {
        id,
        spends: vec![SpendId([4; 32])],
        knows,
    });
    let requests = bodies.clone().map(query).into_iter().chain([Request::Show(asks.into())]);
    let shown = |is_final, spends| {
        Reply::Shown(vec![Shown { id, spends, opinion, is_final, quorum: quorum.clone() }])
    };
    let (position, cursor) =
        (Position { epoch: 0, handed_over: 0, table: known.root() }, Cursor { seq: 5, check: 6 });
    let parts = [
        SyncRequest::Epochs,
        SyncRequest::Locks(Some(id)),
        SyncRequest::Log(cursor),
        SyncRequest::Quorums(vec![id]),
    ];
    let requests = requests.chain(parts.map(|part| Request::CatchUp(position, part)));
    let winner = Shown {
        id,
        spends: Some(Spends::default()),
        opinion,
        is_final: true,
        quorum: quorum.clone(),
    };
    let pages = [
        SyncPage::Epochs(vec![winner.clone()]),
        SyncPage::Locks { entries: vec![(id, Some((0, 2))), (id, None)], is_last: false },
        SyncPage::Log { ids: vec![id], next: cursor, is_last: true },
        SyncPage::Quorums { shown: vec![winner], handled: 1 },
    ];
    let replies = [
        answer(like.clone()),
        Reply::WholeList(known.whole()),
        shown(true, None),
        shown(false, Some(Spends::default())),
        shown(true, Some(["coin".to_owned()].into_iter().collect())),
    ];
    (requests.map(|request| wire::encode(&request)))
        .chain(replies.iter().map(wire::encode))
        .chain(bodies.map(|body| wire::encode(&Published::of(&like, body))))
        .chain([wire::encode(&proof)])
        .chain(pages.map(|page| wire::encode(&Reply::Sync(position, page))))
        .chain(brief_samples(&like, position))
        .chain(checkpoint_samples(position))
        .collect()
}

fn checkpoint_samples(position: Position) -> [Vec<u8>; 3] {
    let (certificate, checkpoint) =
        (certificate(), Checkpoint { number: 1, size: 1, root: position.table });
    let list = vec![certificate.id];
    let (id, spends) = checkpoint.vote(&list);
    let page = LogPage {
        after: 0,
        checkpoints: vec![vec![(certificate.id, vec!["coin".into()])]],
        rest: vec![position.table],
        certificate: Certificate { id, spends, ..certificate }.without_list().into(),
    };
    [
        wire::encode(&Request::Propose(Proposal { turn: ROUND / 4, checkpoint, list })),
        wire::encode(&Request::CatchUp(position, SyncRequest::Checkpoints(0))),
        wire::encode(&Reply::SyncBeyond(1, position, SyncPage::Checkpoints(Some(page)))),
    ]
}

fn brief_samples(statement: &Statement, position: Position) -> Vec<Vec<u8>> {
    let (brief, root) = (Brief::of(statement, 0), statement.list.root());
    let Brief { time, votes: entries, stances, signature } = brief.clone();
    let (epoch, signer, len) = (time.0, statement.signer, statement.list.len() as u16);
    let picks = Bytes((0..u32::from(len)).flat_map(u32::to_le_bytes).collect());
    let statements = vec![
        StatementRecord::Votes { first: 0, entries },
        StatementRecord::Brief {
            epoch,
            signer,
            picks,
            stances: stances.clone(),
            signature: signature.clone(),
        },
        StatementRecord::Span { epoch, signer, first: 0, len, stances, signature },
    ];
    let decisions = vec![(statement.list.ids()[0], Opinion::Like, Spends::default())];
    let page = SyncPage::Bundles {
        bundles: vec![Bundle { time, statements, decisions }],
        shown: Vec::new(),
        handled: 1,
    };
    let by_root = Brief { votes: Bytes::default(), ..brief.clone() };
    let requests =
        [Request::Brief(brief.clone()), Request::Batch(root, brief), Request::Batch(root, by_root)];
    let narrowed =
        Request::CatchUp(position, SyncRequest::LogExcept(Cursor::default(), vec![root]));
    let replies = [Reply::Noted, Reply::Sync(position, page)];
    let samples = requests.iter().map(wire::encode).chain(replies.iter().map(wire::encode));
    samples.chain([wire::encode(&narrowed)]).collect()
}
