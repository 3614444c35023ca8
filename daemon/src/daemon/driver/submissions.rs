//! Hands the ledger's changes to the engine, as fast as the network can finish them.

use anyhow::Result;
use fpc_proto::{
    engine::{Handle, Input},
    votes::{Submission, SubmitError},
};

use super::Driver;
use crate::{
    clock::uptime_ms,
    control::{Acknowledgement, Refused},
    daemon::admission::{Pressure, Verdict},
};

/// A vote waits for its round, and takes up to two more.
const ROUNDS_FOR_A_VOTE: u64 = 3;
/// Peers may have asked about only a share of a submission's votes.
const SAMPLE_LEN: usize = 8;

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
            .then(|| votes.iter().find(|vote| vote.id.is_amendment()))
            .flatten()
        {
            Some(vote) => _ = waiter.send(Err(Refused::Engine(SubmitError::ReservedId(vote.id)))),
            None => self.state.admission.push((votes, waiter), uptime_ms()),
        }
    }

    pub(super) fn admit(&mut self) -> Result<()> {
        while !self.state.has_new_terms && !self.state.admission.is_empty() {
            let engine = self.actor.engine();
            let pressure = Pressure {
                workload: engine.workload(),
                horizon_ms: self.horizon_ms(),
                can_decide: self.state.can_decide,
            };
            let is_awaited = |(votes, _): &(Vec<Submission>, _), surely: bool| {
                let len = (!surely).then_some(votes.len());
                let mut sample = votes.iter().take(if surely { SAMPLE_LEN } else { 1 });
                votes.is_empty() || sample.any(|it| engine.is_awaited(&it.id, len))
            };
            match self.state.admission.next(pressure, (|it| it.0.len(), is_awaited), uptime_ms()) {
                Some(Verdict::Take((votes, waiter))) => {
                    self.change(waiter, |handle| Input::Submit { handle, votes })?
                }
                Some(Verdict::Refuse((_, waiter))) => _ = waiter.send(Err(Refused::Busy)),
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
