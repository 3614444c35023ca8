use fpc_proto::{
    engine::{Engine, Input},
    rules::Rules,
};
use rand::RngExt;

use super::{Disk, VirtualNet};
use crate::adversary::{Adversary, Script};

impl VirtualNet {
    /// Starts a node from its disk, unless it is up.
    pub fn start(&mut self, node: usize) {
        if self.nodes[node].actor.is_some() {
            return;
        }
        let (key, saved) = (self.nodes[node].key.clone(), self.nodes[node].disk.saved());
        let (config, seed, now_ms) = (self.config(), self.rng.random(), self.clock_ms(node));
        self.nodes[node].actor = Some(match self.setup.adversaries.get(&node) {
            None => Box::new(Engine::new(config, key, saved, seed, now_ms)),
            Some(script) => {
                let allies = self.setup.adversaries.keys().map(|&ally| self.id(ally)).collect();
                let script = Script { allies, ..script.clone() };
                Box::new(Adversary::new(script, config, key, saved, seed, now_ms))
            }
        });
        self.nodes[node].run += 1;
        self.nodes[node].wake_ms = 0;
        self.feed(node, Input::Tick);
        for other in 0..self.nodes.len() {
            if self.linked(node, other) {
                self.feed(node, Input::Connected(self.id(other)));
                self.feed(other, Input::Connected(self.id(node)));
            }
        }
    }

    /// Like `kill -9`: of the batches under way, only the first few reach the disk.
    pub fn crash(&mut self, node: usize) {
        for _ in 0..self.rng.random_range(0..=self.nodes[node].unwritten.len()) {
            self.write_next(node);
        }
        self.nodes[node].unwritten.clear();
        self.nodes[node].seen_gossip.clear();
        self.nodes[node].actor = None;
        for other in 0..self.nodes.len() {
            self.feed(other, Input::Disconnected(self.id(node)));
        }
    }

    /// Crashes the node, and gives it an older disk. It keeps its guard, which stands for the
    /// daemon's silence in the round of its start.
    pub fn restore(&mut self, node: usize, mut backup: Disk) {
        self.crash(node);
        (backup.guard, backup.reached) =
            (self.nodes[node].disk.guard, self.nodes[node].disk.furthest());
        self.nodes[node].disk = backup;
    }

    /// Stops all nodes of a network of the older rules. They start again with the certified ones.
    pub fn adopt_certified_rules(&mut self) {
        (0..self.nodes.len()).for_each(|node| self.crash(node));
        self.setup.rules = Rules::CERTIFIED;
        for (node, state) in self.nodes.iter_mut().enumerate() {
            state.disk.adopt();
            state
                .disk
                .votes
                .iter()
                .for_each(|(id, record)| self.referee.begin_backfill(node, *id, record));
        }
    }

    /// The referee no longer holds this node to the others' decisions.
    pub fn excuse(&mut self, node: usize) {
        self.referee.excused.insert(node);
    }

    /// The node's disk forgets every decision.
    pub fn expire(&mut self, node: usize) {
        self.nodes[node].disk.expire();
    }

    /// The node's ledger is about to give the vote wrong spends, so it may report a false loss.
    pub fn expect_mistake(&mut self, node: usize, id: fpc_proto::VoteId) {
        self.referee.mistaken.insert((node, id));
    }

    /// One amount for each node.
    pub fn put_table(&mut self, node: usize, mana: &[u64]) {
        self.feed(node, Input::SetMana { handle: 0, table: self.table(mana).into() });
    }

    /// Cuts `side` off from the rest. The beacon reaches both, which is the harder case for safety.
    pub fn partition(&mut self, side: &[usize]) {
        let count = self.nodes.len();
        let pairs = || (0..count).flat_map(|one| (0..count).map(move |other| (one, other)));
        let before: Vec<_> = pairs().map(|(one, other)| self.linked(one, other)).collect();
        for (index, node) in self.nodes.iter_mut().enumerate() {
            node.side = usize::from(side.contains(&index));
        }
        for ((one, other), was_linked) in pairs().zip(before) {
            match (was_linked, self.linked(one, other)) {
                (true, false) => self.feed(one, Input::Disconnected(self.id(other))),
                (false, true) => self.feed(one, Input::Connected(self.id(other))),
                _ => {}
            }
        }
    }

    pub fn heal(&mut self) {
        self.partition(&[]);
    }

    /// Steps the node's clock to this far ahead of true time.
    pub fn skew(&mut self, node: usize, skew_ms: i64) {
        self.nodes[node].skew_ms = skew_ms;
        self.feed(node, Input::Tick);
    }

    pub(super) fn clock_ms(&self, node: usize) -> u64 {
        self.now_ms.saturating_add_signed(self.nodes[node].skew_ms)
    }

    pub(super) fn linked(&self, one: usize, other: usize) -> bool {
        let accepts = |node: usize, peer: usize| {
            self.engine(node).is_some_and(|engine| !engine.proofs().contains_key(&self.id(peer)))
        };
        one != other
            && self.nodes[one].side == self.nodes[other].side
            && accepts(one, other)
            && accepts(other, one)
    }
}
