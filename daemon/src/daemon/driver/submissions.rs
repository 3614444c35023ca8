//! Hands the ledger's changes to the engine, as fast as the network can finish them.

use anyhow::Result;
use fpc_proto::{
    Digest,
    engine::{Handle, Input},
    votes::{Submission, SubmitError},
};

use super::Driver;
use crate::{
    clock::uptime_ms,
    control::{Acknowledgement, Refused},
    daemon::admission::{Pressure, Taken, Verdict},
};

/// A vote waits for its round, and takes up to two more.
const ROUNDS_FOR_A_VOTE: u64 = 3;

pub(super) struct Request {
    votes: Vec<Submission>,
    waiter: Acknowledgement,
    /// That of its first batch, if it has one. It is worked out only if the request has to wait.
    root: Option<Option<Digest>>,
}

impl Driver {
    pub(super) fn horizon_ms(&self) -> u64 {
        let (config, holders) = (self.engine().config(), self.quorum_table().ids().len());
        let sampled = config.rules.certification.filter(|_| !config.rules.are_few(holders));
        config.schedule.period_ms
            * (ROUNDS_FOR_A_VOTE + sampled.map_or(0, |it| it.full_every.into()))
    }

    pub(super) fn queue(&mut self, votes: Vec<Submission>, waiter: Acknowledgement) {
        // The older rules take these ids, but the certified ones could not hand such a decision on.
        match self
            .governance
            .is_adopting()
            .then(|| votes.iter().find(|vote| vote.id.is_reserved()))
            .flatten()
        {
            Some(vote) => _ = waiter.send(Err(Refused::Engine(SubmitError::ReservedId(vote.id)))),
            None => {
                let shape = (votes.first().map(|vote| vote.id).unwrap_or_default(), votes.len());
                self.state.admission.push(shape, Request { votes, waiter, root: None }, uptime_ms())
            }
        }
    }

    pub(super) fn admit(&mut self) -> Result<()> {
        while !self.state.has_new_terms && !self.state.admission.is_empty() {
            let engine = self.actor.engine();
            let pressure = Pressure { workload: engine.workload(), horizon_ms: self.horizon_ms() };
            let taken = |Request { votes, root, .. }: &mut Request| {
                let root = *root.get_or_insert_with(|| engine.batch_root(votes));
                match votes.first() {
                    Some(_) if root.is_some_and(|root| engine.is_batch_awaited(root)) => {
                        Taken::SameBatch
                    }
                    Some(vote) if !engine.is_awaited(vote) => Taken::Nothing,
                    _ => Taken::FirstVote,
                }
            };
            match self.state.admission.next(pressure, taken, uptime_ms()) {
                Some(Verdict::Take(Request { votes, waiter, .. })) => {
                    self.change(waiter, |handle| Input::Submit { handle, votes })?
                }
                Some(Verdict::Refuse(request)) => _ = request.waiter.send(Err(Refused::Busy)),
                None => break,
            }
        }
        Ok(())
    }

    pub(super) fn change(
        &mut self,
        waiter: Acknowledgement,
        input: impl FnOnce(Handle) -> Input,
    ) -> Result<()> {
        if let Some(why) = self.writer.loss() {
            _ = waiter.send(Err(Refused::Disk(why)));
            return Ok(());
        }
        self.state.last_handle += 1;
        self.state.acknowledgements.insert(self.state.last_handle, waiter);
        self.feed(input(self.state.last_handle))
    }
}
