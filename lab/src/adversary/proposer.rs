//! Lies as the proposer of checkpoints. Each false list comes with its true root.

use fpc_proto::{
    NodeId, VoteId,
    statement::{Checkpoint, log_leaf},
    votes::Archive,
    wire::{self, Proposal, Request},
};

use super::{Adversary, Strategy, lies::in_even_half};

impl Adversary {
    /// `None` leaves the peer without a proposal.
    pub(super) fn tamper_with_proposal(
        &self,
        to: NodeId,
        honest: &[u8],
        archive: &dyn Archive,
    ) -> Option<Vec<u8>> {
        use Strategy::{
            CensorCheckpoints, ReorderCheckpoints, SplitCheckpoints, WithholdCheckpoints,
        };
        let Ok(Request::Propose(Proposal { turn, mut list, .. })) = wire::decode(honest) else {
            return None;
        };
        let [withholds, splits, reorders, censors] =
            [WithholdCheckpoints, SplitCheckpoints, ReorderCheckpoints, CensorCheckpoints]
                .map(|it| self.does(it, Some(to)));
        let is_favoured = in_even_half(to, self.inner.table());
        if withholds && (turn % 2 == 0 || !is_favoured) {
            return None;
        } else if splits && !is_favoured {
            list.pop();
        } else if reorders {
            list.reverse();
            // In every other turn it also lists a winner again.
            list.extend(archive.log().winner_at(1).filter(|_| turn % 2 == 0).map(|(id, _)| id));
        } else if censors {
            list.remove(0);
        } else {
            return Some(honest.to_vec());
        }
        let checkpoint = self.checkpoint_of(&list, archive)?;
        Some(wire::encode(&Request::Propose(Proposal { turn, checkpoint, list })))
    }

    fn checkpoint_of(&self, list: &[VoteId], archive: &dyn Archive) -> Option<Checkpoint> {
        let head = self.inner.log_head()?;
        let (mut tree, number, size) =
            (head.tree.clone(), head.number + 1, head.tree.size() + list.len() as u64);
        for id in list {
            tree.push(
                0,
                log_leaf(*id, archive.vote(id)?.named_spends().seal(), (number, size)),
                |_, _| (),
            );
        }
        Some(Checkpoint { number, size, root: tree.root() })
    }
}
