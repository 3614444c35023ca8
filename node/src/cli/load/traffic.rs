//! The spends that the generator makes up, and what each node's ledger has heard of them.
//!
//! Moments are milliseconds since the run began.

use std::{collections::BTreeMap, rc::Rc};

use fpc_proto::VoteId;

/// Past this many, a node that is away misses spends.
const MAX_QUEUE_LEN: usize = 500_000;

pub struct Spend {
    /// That of its first vote.
    pub id: VoteId,
    /// The JSON of its votes. A double spend has a second form, with the other vote liked.
    sides: [String; 2],
    /// A bit for each node, which is set if it gets the second form.
    picks: u64,
}

impl Spend {
    /// A double spend has the bits of the nodes that see its second vote first.
    pub fn new(picks: Option<u64>) -> Self {
        let id = VoteId(rand::random());
        let json = |vote, opinion| {
            format!(r#"{{"id":"{vote}","opinion":"{opinion}","spends":["{id}:0"]}}"#)
        };
        let pair = |liked, other| json(liked, "like") + "," + &json(other, "dislike");
        let sides = match picks.map(|_| VoteId(rand::random())) {
            Some(rival) => [pair(id, rival), pair(rival, id)],
            None => [json(id, "like"), String::new()],
        };
        Self { id, sides, picks: picks.unwrap_or(0) }
    }

    fn as_seen_by(&self, node: usize) -> &str {
        &self.sides[(self.picks >> (node % 64) & 1) as usize]
    }
}

pub fn body(spends: &[Rc<Spend>], node: usize) -> String {
    let mut body = Vec::from_iter(spends.iter().map(|it| it.as_seen_by(node))).join(",");
    body.insert(0, '[');
    body + "]"
}

/// The spends that one node has not accepted yet.
#[derive(Default, Clone)]
pub struct Queue {
    /// By the moment at which its ledger hears them.
    unsent: BTreeMap<u64, Vec<Rc<Spend>>>,
    /// Also counts those under way.
    len: usize,
}

impl Queue {
    pub fn push(&mut self, spend: &Rc<Spend>, heard_ms: u64) {
        if self.len < MAX_QUEUE_LEN {
            self.unsent.entry(heard_ms).or_default().push(spend.clone());
            self.len += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Those that its ledger has heard.
    pub fn backlog(&self, now_ms: u64) -> usize {
        self.len - self.unsent.range(now_ms + 1..).map(|(_, it)| it.len()).sum::<usize>()
    }

    /// The spends of the oldest moments, until there are `enough`.
    pub fn take(&mut self, enough: usize, now_ms: u64) -> Vec<Rc<Spend>> {
        let mut spends = Vec::new();
        while spends.len() < enough
            && let Some(oldest) = self.unsent.first_entry().filter(|it| *it.key() <= now_ms)
        {
            spends.extend(oldest.remove());
        }
        spends
    }

    pub fn note_accepted(&mut self, count: usize) {
        self.len -= count;
    }
}
