//! The newest decisions, by id and by run.
//!
//! Every peer's log names each decision again. Nodes that decide a batch at once all log it as the
//! same run of ascending ids, so a peer can leave out the runs that this node names.

use std::collections::VecDeque;

use foldhash::HashSet;

use crate::{Digest, Round, VoteId, wire::MAX_KNOWN_RUNS};

const GENERATION: usize = 57_000;
const MIN_RUN_LEN: usize = 16;
const RUN_KEY: &[u8; 32] = b"fpcd v2 run of decisions\0\0\0\0\0\0\0\0";

#[derive(Debug, Default)]
pub(super) struct Decided {
    /// They spare a read of the archive for each id that a peer does send.
    ids: [HashSet<VoteId>; 2],
    /// When the newer set began.
    since: Round,
    /// Oldest first.
    runs: VecDeque<(Round, Digest)>,
}

/// Each with its name, if it is long enough to have one.
fn runs(ids: &[VoteId]) -> impl Iterator<Item = (&[VoteId], Option<Digest>)> {
    let name = |run: &[VoteId]| {
        let bytes: Vec<_> = run.iter().map(|id| id.0).collect();
        Digest(blake3::keyed_hash(RUN_KEY, bytes.as_flattened()).into())
    };
    let runs = ids.chunk_by(|one, next| one < next);
    runs.map(move |run| (run, (run.len() >= MIN_RUN_LEN).then(|| name(run))))
}

pub(super) fn without_runs(log: &[VoteId], known: &[Digest]) -> Vec<VoteId> {
    let known: HashSet<_> = known.iter().collect();
    let unknown = runs(log).filter(|(_, name)| name.is_none_or(|name| !known.contains(&name)));
    unknown.flat_map(|(run, _)| run).copied().collect()
}

impl Decided {
    /// Takes final votes in the order of their writing. Those that have `lost` are left out, and so
    /// are their runs: a peer may have a certificate on such an id with other spends.
    pub fn extend(&mut self, ids: &[VoteId], lost: &HashSet<VoteId>, round: Round) {
        for part in ids.chunks(GENERATION) {
            if self.ids[0].len() + part.len() > GENERATION {
                self.begin_generation(round);
            }
            self.ids[0].extend(part.iter().filter(|id| !lost.contains(id)));
        }
        self.runs.extend(
            runs(ids)
                .filter(|(run, _)| !run.iter().any(|id| lost.contains(id)))
                .filter_map(|(_, name)| Some((round, name?))),
        );
        self.runs.drain(..self.runs.len().saturating_sub(MAX_KNOWN_RUNS));
    }

    fn begin_generation(&mut self, round: Round) {
        self.ids.swap(0, 1);
        self.ids[0].clear();
        self.since = round;
    }

    /// Forgets what is older than `rounds`, or some of it.
    pub fn begin_round(&mut self, round: Round, rounds: Round) {
        self.runs.retain(|(of, _)| of.abs_diff(round) <= rounds);
        if self.since.abs_diff(round) > rounds {
            self.begin_generation(round);
        }
    }

    pub fn contains(&self, id: &VoteId) -> bool {
        self.ids.iter().any(|generation| generation.contains(id))
    }

    pub fn runs(&self) -> Vec<Digest> {
        self.runs.iter().map(|(_, name)| *name).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_loses_only_the_runs_that_are_known_whole() {
        let run = |kind: u8, len: u8| -> Vec<_> {
            (0..len).map(|it| VoteId([[it; 16], [kind; 16]].concat().try_into().unwrap())).collect()
        };
        let mut decided = Decided::default();
        decided.extend(&run(0, 20), &HashSet::default(), 1);
        decided.extend(&[run(1, 20), run(2, 20), run(3, 5)].concat(), &HashSet::default(), 2);
        decided.begin_round(12, 10);
        let log = [run(2, 21), run(1, 20), run(3, 5), run(0, 20), run(4, 20)].concat();
        assert_eq!(
            without_runs(&log, &decided.runs()),
            [run(2, 21), run(3, 5), run(0, 20), run(4, 20)].concat()
        );
    }
}
