//! This round's large submissions, each of which is briefed on a list of its own.
//!
//! Ledgers often give all nodes the same batches, such as the transactions of a block. All holders
//! then sign one list, which is hashed and looked up once, and travels as its root to those that
//! have named it. It promises nothing that safety needs: other batches only cost more.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;

use super::tallies::Holders;
use crate::{Digest, Stance, statement::VoteList};

/// Fewer votes are cheaper among others than under a signature of their own.
pub(super) const MIN_BATCH_LEN: usize = 64;

/// Whether a statement on the whole list is worth it. Peers count none that is less than half news.
pub(super) fn is_most(count: usize, list: &VoteList) -> bool {
    3 * count >= 2 * list.len()
}

#[derive(Debug)]
pub(super) struct Batch {
    pub list: Arc<VoteList>,
    /// Of its votes' tallies.
    pub numbers: Arc<[u32]>,
    pub named_by: Holders,
    /// Which of its votes are to be signed. It is empty once they are.
    pub unsaid: Vec<bool>,
    /// Those that are not sent yet, among `unknown`s, or nothing.
    pub marks: Vec<Stance>,
}

#[derive(Debug, Default)]
pub(super) struct Batches {
    all: Vec<Batch>,
    by_root: HashMap<Digest, usize>,
    /// Those with something to say.
    due: VecDeque<usize>,
}

impl Batches {
    /// The number that the next one gets.
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn add(&mut self, list: Arc<VoteList>, numbers: Arc<[u32]>, unsaid: Vec<bool>) {
        self.by_root.insert(list.root(), self.all.len());
        self.due.extend((!unsaid.is_empty()).then_some(self.all.len()));
        self.all.push(Batch { list, numbers, named_by: 0, unsaid, marks: Vec::new() });
    }

    pub fn get(&self, root: &Digest) -> Option<&Batch> {
        Some(&self.all[*self.by_root.get(root)?])
    }

    pub fn get_mut(&mut self, root: &Digest) -> Option<&mut Batch> {
        Some(&mut self.all[*self.by_root.get(root)?])
    }

    pub fn note_mark(&mut self, (number, place): (u32, u32), mark: Stance) {
        let batch = &mut self.all[number as usize];
        if batch.marks.is_empty() {
            batch.marks = vec![Stance::Unknown; batch.list.len()];
            self.due.push_back(number as usize);
        }
        batch.marks[place as usize] = mark;
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn next_due(&mut self) -> Option<&mut Batch> {
        Some(&mut self.all[self.due.pop_front()?])
    }

    /// The votes that wait to be signed.
    pub fn unsaid(&self) -> usize {
        self.due.iter().map(|number| self.all[*number].unsaid.len()).sum()
    }

    pub fn lists(&self) -> impl Iterator<Item = &Arc<VoteList>> {
        self.all.iter().map(|batch| &batch.list)
    }
}
