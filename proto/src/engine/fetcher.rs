//! Whom to ask for the quorums that this node lacks.
//!
//! It owns when each holder was last asked in vain. It promises a turn to every holder that claims
//! to have a quorum, so that false claims cannot hide a true one.

use std::collections::BTreeMap;

use rand::{Rng, seq::SliceRandom};

use crate::{NodeId, Round, VoteId};

const PEERS_PER_ROUND: usize = 4;

#[derive(Debug, Default)]
pub(super) struct CertificateFetcher {
    /// Only holders claim, which bounds it.
    asked_in_vain: BTreeMap<NodeId, Round>,
}

impl CertificateFetcher {
    pub fn choose(
        &mut self,
        claims: BTreeMap<NodeId, Vec<VoteId>>,
        round: Round,
        rng: &mut impl Rng,
    ) -> Vec<(NodeId, Vec<VoteId>)> {
        let mut claims: Vec<_> = claims.into_iter().collect();
        claims.shuffle(rng);
        claims.sort_by_key(|(peer, _)| self.asked_in_vain.get(peer).copied());
        claims.truncate(PEERS_PER_ROUND);
        self.asked_in_vain.extend(claims.iter().map(|(peer, _)| (*peer, round)));
        claims
    }

    pub fn note_news(&mut self, from: &NodeId) {
        self.asked_in_vain.remove(from);
    }
}
