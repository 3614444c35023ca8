use fpc_proto::Opinion;

/// The paper's berserk detection: nodes compare what adversary nodes told them and their peers.
#[derive(Debug, Clone, Default)]
pub(super) struct Detection {
    /// By rank. Honest signers never contradict themselves, so the lists leave them out.
    this_round: Vec<VList>,
    last_round: Vec<VList>,
    /// The opinions that the comparing node has seen from each signer, as two bits.
    seen: Vec<u8>,
    caught: Vec<u32>,
}

#[derive(Debug, Clone, Default)]
struct VList {
    signers: Vec<u32>,
    /// All adversary nodes tell one node the same.
    opinion: Option<Opinion>,
}

impl Detection {
    pub fn new(nodes: usize) -> Self {
        let lists = vec![VList::default(); nodes];
        Self {
            this_round: lists.clone(),
            last_round: lists,
            seen: vec![0; nodes],
            caught: Vec::new(),
        }
    }

    pub fn heard_from(&mut self, node: u32, signer: u32) {
        self.this_round[node as usize].signers.push(signer);
    }

    pub fn was_told(&mut self, node: u32, opinion: Option<Opinion>) {
        self.this_round[node as usize].opinion = opinion;
    }

    /// One node lays the last round's v-lists of these nodes side by side.
    pub fn compare(&mut self, owners: &[u32]) {
        let lists = || owners.iter().map(|&owner| &self.last_round[owner as usize]);
        for list in lists() {
            let Some(opinion) = list.opinion else { continue };
            for &signer in &list.signers {
                self.seen[signer as usize] |= 1 << u8::from(opinion.is_like());
            }
        }
        for &signer in lists().flat_map(|list| &list.signers) {
            if std::mem::take(&mut self.seen[signer as usize]) == 0b11 {
                self.caught.push(signer);
            }
        }
    }

    /// Starts the next round, and returns the signers that were caught in this one.
    pub fn end_round(&mut self) -> Vec<u32> {
        std::mem::swap(&mut self.this_round, &mut self.last_round);
        self.this_round.iter_mut().for_each(|list| list.signers.clear());
        std::mem::take(&mut self.caught)
    }
}
