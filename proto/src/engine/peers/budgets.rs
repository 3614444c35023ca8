//! How much each peer may ask of this node.
//!
//! It owns the accounts, and promises that their number is bounded.

use std::collections::HashMap;

use crate::{
    NodeId,
    engine::bucket::{Bucket, Rate},
    rules::Ratio,
    wire::MAX_LIST_LEN,
};

const REQUESTS_PER_ROUND: u64 = 16;
/// Room for the backlog that a node finds after it was paused.
const BURST_ROUNDS: u64 = 16;
/// Gossip of a round, beside the statements: proofs, and copies of both.
const GOSSIP_PER_ROUND: u64 = 16;
/// In database reads a second. Hashing an id costs a quarter of one.
const WORK_PER_SECOND: u64 = 2 * MAX_LIST_LEN as u64;
const WORK_BURST_SECONDS: u64 = 2;
const BRIEFS_PER_SECOND: u64 = 1000;
/// A clock that steps back uses up as much of it.
const BRIEFS_BURST_SECONDS: u64 = 16;
/// All nodes without mana together get the requests of this many peers.
const STRANGER_REQUEST_SHARES: u64 = 32;
const STRANGER_WORK_SHARES: u64 = 2;
/// Past this many accounts, a new node without mana is refused.
const MAX_ACCOUNTS: usize = 16_384;
const VLIST_BURST: u32 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Resource {
    Requests,
    Gossip,
    Work,
    Briefs,
}

#[derive(Debug, Default)]
struct Account {
    buckets: [Bucket; 4],
    /// In millionths of a v-list.
    vlist_debt: u32,
    used_ms: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Overdrawn {
    Peer,
    /// The peer is within its own rate, but nodes without mana together are not.
    Strangers,
}

#[derive(Debug)]
pub(super) struct Budgets {
    period_ms: u64,
    pub gossipers: usize,
    accounts: HashMap<NodeId, Account>,
    strangers: [Bucket; 4],
}

impl Budgets {
    pub fn new(period_ms: u64) -> Self {
        Self { period_ms, gossipers: 0, accounts: HashMap::new(), strangers: Default::default() }
    }

    /// The rate of one peer, and that of all strangers together.
    fn rates(&self, resource: Resource) -> (Rate, Rate) {
        let each_round = |amount| Rate { amount, interval_ms: self.period_ms, burst: BURST_ROUNDS };
        let (rate, shares) = match resource {
            Resource::Requests => (each_round(REQUESTS_PER_ROUND), STRANGER_REQUEST_SHARES),
            Resource::Gossip => {
                (each_round(GOSSIP_PER_ROUND + 2 * self.gossipers as u64), STRANGER_REQUEST_SHARES)
            }
            Resource::Briefs => (
                Rate { amount: BRIEFS_PER_SECOND, interval_ms: 1000, burst: BRIEFS_BURST_SECONDS },
                1,
            ),
            Resource::Work => (
                Rate { amount: WORK_PER_SECOND, interval_ms: 1000, burst: WORK_BURST_SECONDS },
                STRANGER_WORK_SHARES,
            ),
        };
        (rate, Rate { amount: rate.amount * shares, ..rate })
    }

    pub fn spend(
        &mut self,
        (peer, is_holder): (NodeId, bool),
        resource: Resource,
        cost: u64,
        now_ms: u64,
    ) -> Result<(), Overdrawn> {
        if !is_holder && self.accounts.len() >= MAX_ACCOUNTS && !self.accounts.contains_key(&peer) {
            return Err(Overdrawn::Strangers);
        }
        let (rate, shared) = self.rates(resource);
        let account = self.accounts.entry(peer).or_default();
        account.used_ms = now_ms;
        if !account.buckets[resource as usize].take(cost, rate, now_ms) {
            return Err(Overdrawn::Peer);
        }
        if is_holder || self.strangers[resource as usize].take(cost, shared, now_ms) {
            Ok(())
        } else {
            Err(Overdrawn::Strangers)
        }
    }

    /// Whether the peer has paid for its last work, or else could pay `cost` again by now.
    pub fn is_solvent(&self, (peer, is_holder): (NodeId, bool), cost: u64, now_ms: u64) -> bool {
        let ((rate, shared), work) = (self.rates(Resource::Work), Resource::Work as usize);
        let pays = |mut bucket: Bucket, rate| !bucket.is_in_debt || bucket.take(cost, rate, now_ms);
        self.accounts.get(&peer).is_none_or(|it| pays(it.buckets[work], rate))
            && (is_holder || pays(self.strangers[work], shared))
    }

    /// Charges for work that is done already.
    pub fn drain_work(&mut self, (peer, is_holder): (NodeId, bool), cost: u64, now_ms: u64) {
        let ((rate, shared), work) = (self.rates(Resource::Work), Resource::Work as usize);
        if let Some(account) = self.accounts.get_mut(&peer) {
            account.buckets[work].drain(cost, rate, now_ms);
        }
        if !is_holder {
            self.strangers[work].drain(cost, shared, now_ms);
        }
    }

    /// Each query earns twice the protocol's share of a v-list, so honest luck is not refused.
    pub fn grant_vlist(&mut self, peer: NodeId, wanted: bool, probability: Ratio) -> bool {
        let debt = &mut self.accounts.entry(peer).or_default().vlist_debt;
        *debt = debt.saturating_sub(2 * probability.millionths());
        let granted = wanted && *debt + Ratio::SCALE <= VLIST_BURST * Ratio::SCALE;
        *debt += u32::from(granted) * Ratio::SCALE;
        granted
    }

    /// Forgets accounts whose buckets have filled up again.
    pub fn expire(&mut self, now_ms: u64) {
        let idle_ms = (BURST_ROUNDS * self.period_ms).max(WORK_BURST_SECONDS * 1000);
        self.accounts.retain(|_, account| now_ms.abs_diff(account.used_ms) < idle_ms);
    }
}
