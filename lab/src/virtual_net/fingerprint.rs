//! A hash of every action of every node, so that two runs can be told to be the same.
//!
//! It takes in what the actions mean, not how their types are laid out.

use fpc_proto::{
    engine::{Action, Note, Write},
    wire,
};

#[derive(Default)]
pub(super) struct Fingerprint(blake3::Hasher);

fn describe(write: &Write) -> Vec<u8> {
    match write {
        Write::Guard(round) => wire::encode(&("guard", round)),
        Write::Vote(id, vote) => {
            let state = (vote.opinion, vote.status, vote.rounds, vote.invalid);
            wire::encode(&("vote", id, state, &vote.spends))
        }
        Write::Proof(proof) => wire::encode(&("proof", proof)),
        Write::Mana(table) => wire::encode(&("mana", table.rows().collect::<Vec<_>>())),
        Write::Wanted(id) => wire::encode(&("wanted", id)),
        Write::Statements(round, statements) => wire::encode(&("minutes", round, statements)),
        Write::Contradiction(found) => wire::encode(&("contradiction", found)),
        Write::Amendment(locked) => wire::encode(&("amendment", locked)),
        Write::Epoch(amendment) => wire::encode(&("epoch", amendment)),
        Write::Proven(id, vote) => wire::encode(&("proven", id, vote)),
        Write::Backfilled(cursor) => wire::encode(&("inherited", cursor)),
        Write::HandedOver(epoch) => wire::encode(&("handed over", epoch)),
        Write::Corrected(id, spends) => wire::encode(&("corrected", id, &spends[..])),
        Write::ManaExpires => wire::encode(&"mana expires"),
        Write::LockedCheckpoint(id, vote) => wire::encode(&("checkpoint", id, vote)),
        Write::Log(extension) => wire::encode(&("log", extension)),
        Write::Cursor(peer, cursor) => wire::encode(&("cursor", peer, cursor)),
    }
}

impl Fingerprint {
    pub fn add(&mut self, now_ms: u64, node: usize, action: &Action) {
        let bytes = match action {
            Action::Request { handle, to, bytes } => {
                [wire::encode(&("request", handle, to)), bytes.clone()].concat()
            }
            Action::Reply { handle, bytes } => {
                [wire::encode(&("reply", handle)), bytes.clone()].concat()
            }
            Action::Publish { topic, bytes } => {
                [wire::encode(&("publish", *topic as u8)), bytes.clone()].concat()
            }
            Action::Store { ticket, writes } => {
                wire::encode(ticket).into_iter().chain(writes.iter().flat_map(describe)).collect()
            }
            Action::Note(Note::Signed(statement)) => {
                wire::encode(&("signed", &statement.signature))
            }
            Action::Note(Note::Heard(statement)) => wire::encode(&("heard", &statement.signature)),
            other => format!("{other:?}").into_bytes(),
        };
        self.0.update(&wire::encode(&(now_ms, node, bytes.len()))).update(&bytes);
    }

    pub fn digest(&self) -> [u8; 32] {
        self.0.finalize().into()
    }
}
