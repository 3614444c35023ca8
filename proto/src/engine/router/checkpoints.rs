//! Routes the proposals of checkpoints, and what has waited for a decision.

use super::Engine;
use crate::{
    NodeId,
    engine::{Refusal, peers::Purpose},
    statement::MAX_CHECKPOINT_LEN,
    votes::Archive,
    wire::{self, Proposal, Reply, Request},
};

impl Engine {
    pub(super) fn take_proposal(
        &mut self,
        from: NodeId,
        proposal: Proposal,
        archive: &dyn Archive,
    ) -> Result<Reply, Refusal> {
        if proposal.list.len() > MAX_CHECKPOINT_LEN {
            return Err(Refusal::Oversized);
        }
        self.peers.meter(self.sender(from)).ids(proposal.list.len())?;
        let at = self.context(archive);
        self.voter.certified_mut().ok_or(Refusal::Malformed)?.hear_proposal(from, proposal, at);
        Ok(Reply::Noted)
    }

    pub(super) fn follow_decisions(&mut self, archive: &dyn Archive) {
        let (at, may_sign) =
            (self.context(archive), self.catch_up.as_ref().is_some_and(|it| it.may_sign()));
        let Some(voter) = self.voter.certified_mut().filter(|it| it.log_head().is_some()) else {
            return;
        };
        if let Some(proposal) = may_sign.then(|| voter.next_proposal(at)).flatten() {
            let (table, bytes) =
                (voter.electorate().table(), wire::encode(&Request::Propose(proposal)));
            // Without speakers a quorum takes holders that this node is not connected to.
            let is_due = |peer: &&NodeId| {
                (**peer != self.id && !self.blacklist.contains(peer))
                    && (table.speakers().is_empty() || self.peers.links.is_open(peer))
            };
            for peer in table.ids().iter().filter(is_due).copied().collect::<Vec<_>>() {
                self.out.push(self.peers.send(peer, Purpose::Proposal, bytes.clone(), self.now_ms));
            }
        }
        voter.follow_decisions(at);
        self.store_changes();
    }
}
