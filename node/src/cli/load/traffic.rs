//! The spends that the generator makes up, and what each node's ledger has heard of them.
//!
//! Moments are milliseconds since the run began.

use std::{collections::BTreeMap, rc::Rc};

use fpc_client::{NewVote, Opinion};
use fpc_proto::VoteId;

/// Past this many, a node that is away misses spends.
const MAX_QUEUE_LEN: usize = 500_000;

pub struct Spend {
    /// That of its first vote.
    pub id: String,
    /// The JSON of its votes. A double spend has a second form, with the other vote liked.
    sides: Vec<String>,
    /// A bit for each node, which picks its side.
    picks: u64,
}

impl Spend {
    pub fn new(is_contested: bool) -> Self {
        let random_id = || VoteId(rand::random()).to_string();
        let id = random_id();
        let json = |vote: &str, opinion| {
            let vote = NewVote::new(vote, opinion).spending([format!("{id}:0")]);
            serde_json::to_string(&vote).unwrap_or_default()
        };
        let pair = |liked, other| json(liked, Opinion::Like) + "," + &json(other, Opinion::Dislike);
        let sides = match &is_contested.then(random_id) {
            Some(rival) => vec![pair(&id, rival), pair(rival, &id)],
            None => vec![json(&id, Opinion::Like)],
        };
        Self { id, sides, picks: rand::random() }
    }

    fn as_seen_by(&self, node: usize) -> &str {
        &self.sides[(self.picks >> (node % 64) & 1) as usize % self.sides.len()]
    }
}

pub fn body(spends: &[Rc<Spend>], node: usize) -> String {
    format!("[{}]", Vec::from_iter(spends.iter().map(|it| it.as_seen_by(node))).join(","))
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
