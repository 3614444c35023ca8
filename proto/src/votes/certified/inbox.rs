//! The briefs that have come before their votes or their round, within a budget for each signer.

use std::collections::BTreeMap;

use crate::{Backing, Digest, NodeId, Round, Stance, rules::certified::LockTime, wire::Brief};

/// Marks make a certificate for this many rounds. So a node whose ledger is behind needs nothing
/// else, has less to do than its peers, and gains on them.
pub(super) const LATE_ROUNDS: Round = 12;
const MAX_BRIEFS_PER_SIGNER: usize = 256;
/// After this many retries, a brief is retried only when its batch is submitted here.
const MAX_RETRIES: u8 = 16;

#[derive(Debug)]
pub(super) struct Early {
    pub signer: NodeId,
    /// The root of its list, if it is on a batch.
    pub root: Option<Digest>,
    pub brief: Brief,
    pub retries: u8,
    /// The brief cannot count before [`Inbox::submitted`] has reached this.
    pub due: usize,
}

impl Early {
    /// Whether the brief can count in this round.
    pub fn is_of_use(&self, (epoch, round): LockTime) -> bool {
        let age = round.checked_sub(self.brief.time.1).filter(|_| self.brief.time.0 == epoch);
        age.is_some_and(|age| {
            age == 0 || (age <= LATE_ROUNDS && (self.has_marks() || self.offers_list()))
        })
    }

    /// Whether it brings a list by whose root other briefs may come.
    pub fn offers_list(&self) -> bool {
        self.root.is_some() && !self.brief.votes.0.is_empty()
    }

    fn has_marks(&self) -> bool {
        let stances = self.brief.stances.0.iter().filter_map(|byte| Stance::from_byte(*byte));
        stances.map(Stance::backing).any(|backing| backing == Backing::Mark)
    }
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    briefs: BTreeMap<NodeId, Vec<Early>>,
    /// The roots of this node's batches, each with its round.
    roots: foldhash::HashMap<Digest, Round>,
    /// All votes so far, and the count at which the briefs were last looked at.
    pub submitted: usize,
    reviewed: Option<usize>,
    /// That count as the last round began, and as this one did.
    began: [usize; 2],
}

impl Inbox {
    pub fn begin_round(&mut self, time: LockTime) {
        self.briefs.values_mut().for_each(|briefs| briefs.retain(|early| early.is_of_use(time)));
        self.briefs.retain(|_, briefs| !briefs.is_empty());
        self.roots.retain(|_, round| time.1.abs_diff(*round) <= LATE_ROUNDS);
        (self.reviewed, self.began) = (None, [self.began[1], self.submitted]);
    }

    pub fn submitted_lately(&self) -> usize {
        self.submitted - self.began[0]
    }

    pub fn note_batch(&mut self, root: Digest, round: Round) {
        if self.roots.insert(root, round).is_none() {
            self.reviewed = None;
        }
    }

    pub fn has_batch(&self, root: &Digest) -> bool {
        self.roots.contains_key(root)
    }

    pub fn briefs(&self) -> impl Iterator<Item = &Early> {
        self.briefs.values().flatten()
    }

    /// The signer's briefs may take `budget` bytes.
    pub fn keep(&mut self, early: Early, budget: usize) {
        let has_hope =
            early.retries < MAX_RETRIES || early.root.is_some_and(|root| !self.has_batch(&root));
        let kept = self.briefs.entry(early.signer).or_default();
        let bytes: usize = kept.iter().map(|it| it.brief.size()).sum();
        if has_hope && kept.len() < MAX_BRIEFS_PER_SIGNER && bytes < budget {
            kept.push(early);
        }
    }

    /// The briefs whose votes or round may have come since the last call.
    pub fn take_due(&mut self, time: LockTime) -> Vec<Early> {
        if self.reviewed.replace(self.submitted) == Some(self.submitted) {
            return Vec::new();
        }
        let is_due = |early: &mut Early| {
            let has_list = !early.brief.votes.0.is_empty();
            let may_count = early.root.is_some_and(|root| self.roots.contains_key(&root))
                || (has_list && early.due <= self.submitted && early.retries < MAX_RETRIES);
            may_count && early.brief.time <= time
        };
        let mut due: Vec<_> =
            self.briefs.values_mut().flat_map(|briefs| briefs.extract_if(.., is_due)).collect();
        // Marks go first: with those, a node that is behind needs neither opinions nor a lock.
        due.sort_by_cached_key(|early| !early.has_marks());
        due
    }
}
