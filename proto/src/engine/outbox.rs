//! Gathers the actions of one input, with its writes as one batch.
//!
//! It owns the numbers of the batches, and promises that nothing is acknowledged before it is stored.

use std::collections::VecDeque;

use super::{Action, Handle, Note, Traffic, Write};
use crate::{
    votes::Ticket,
    wire::{self, Reply},
};

#[derive(Debug, Default)]
pub(super) struct Outbox {
    actions: Vec<Action>,
    writes: Vec<Write>,
    issued: Ticket,
    stored: Ticket,
    unacknowledged: VecDeque<(Ticket, Handle)>,
}

impl Outbox {
    pub fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub fn note(&mut self, note: Note) {
        self.push(Action::Note(note));
    }

    pub fn count(&mut self, traffic: Traffic) {
        self.note(Note::Traffic(traffic));
    }

    pub fn reply(&mut self, handle: Handle, reply: &Reply) {
        self.push(Action::Reply { handle, bytes: wire::encode(reply) });
    }

    pub fn write(&mut self, write: Write) {
        self.writes.push(write);
    }

    pub fn write_all(&mut self, writes: impl Iterator<Item = Write>) {
        self.writes.extend(writes);
    }

    /// The batch that covers every write so far.
    pub fn ticket(&self) -> Ticket {
        self.issued + Ticket::from(!self.writes.is_empty())
    }

    /// The batch that would take a write now.
    pub fn next_ticket(&self) -> Ticket {
        self.issued + 1
    }

    pub fn stored(&self) -> Ticket {
        self.stored
    }

    /// Even a repeat waits, since the write that it repeats may still be under way.
    pub fn acknowledge_when_stored(&mut self, handle: Handle) {
        self.unacknowledged.push_back((self.ticket(), handle));
    }

    pub fn mark_stored(&mut self, ticket: Ticket) {
        self.stored = self.stored.max(ticket);
    }

    pub fn flush(&mut self) -> Vec<Action> {
        while let Some((_, handle)) = self.unacknowledged.pop_front_if(|due| due.0 <= self.stored) {
            self.actions.push(Action::Acknowledge { handle, result: Ok(()) });
        }
        if !self.writes.is_empty() {
            self.issued += 1;
            let writes = std::mem::take(&mut self.writes);
            self.actions.push(Action::Store { ticket: self.issued, writes });
        }
        std::mem::take(&mut self.actions)
    }
}
