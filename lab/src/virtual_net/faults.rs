use fpc_proto::{
    NodeId,
    engine::{Config, Engine, Input, Saved},
    rules::Rules,
    statement::{Certificate, Motion},
    votes::LogHead,
};
use rand::RngExt;

use super::{Disk, Terms, VirtualNet};
use crate::{
    adversary::{Adversary, Script},
    links::Links,
    safety::Observation,
};

fn terms_of(engine: &Engine) -> Terms {
    let Config { rules, gossipers, vlist_probability, .. } = *engine.config();
    Terms { rules, gossipers, vlist_probability, checkpoints: engine.log_head().is_some() }
}

fn terms_after(amendment: &Certificate) -> Option<Terms> {
    serde_json::from_str(amendment.successor()?.terms()?).ok()
}

impl VirtualNet {
    /// Starts a node from its disk, unless it is up.
    pub fn start(&mut self, node: usize) {
        if self.nodes[node].actor.is_some() {
            return;
        }
        let disk = &mut self.nodes[node].disk;
        let amended =
            disk.amendments.iter().find(|it| terms_after(it).is_some_and(|it| it.checkpoints));
        let first_epoch = self.setup.checkpoints.then_some(0).or(amended.map(|it| it.epoch + 1));
        if let Some(first_epoch) = first_epoch {
            disk.order.head.get_or_insert(LogHead { first_epoch, ..LogHead::default() });
        }
        let (key, saved) = (self.nodes[node].key.clone(), self.nodes[node].disk.saved());
        let (config, seed, now_ms) = (self.amended(&saved), self.rng.random(), self.clock_ms(node));
        self.nodes[node].actor = Some(match self.setup.adversaries.get(&node) {
            None => Box::new(Engine::new(config, key, saved, seed, now_ms)),
            Some(script) => {
                let allies = self.setup.adversaries.keys().map(|&ally| self.id(ally)).collect();
                let script = Script { allies, ..script.clone() };
                let adversary = Adversary::new(script, config, key, saved, seed, now_ms);
                self.nodes[node].failure = adversary.failure().clone();
                Box::new(adversary)
            }
        });
        self.referee.see_start(node);
        self.nodes[node].run += 1;
        self.nodes[node].wake_ms = 0;
        self.feed(node, Input::Tick);
        self.nodes[node].motion.into_iter().for_each(|terms| self.approve(node, terms));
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
        (self.nodes[node].actor, self.nodes[node].waiting) = (None, None);
        for other in 0..self.nodes.len() {
            if !self.reaches(other, node) {
                self.feed(other, Input::Disconnected(self.id(node)));
            }
        }
    }

    /// Freezes or thaws a node, with its connections open.
    pub fn set_paused(&mut self, node: usize, is_paused: bool) {
        if is_paused && self.is_running(node) {
            self.nodes[node].waiting = Some(Vec::new());
        } else if let Some(waiting) = self.nodes[node].waiting.take_if(|_| !is_paused) {
            waiting.into_iter().chain([Input::Tick]).for_each(|input| self.feed(node, input));
        }
    }

    /// Crashes the node, and gives it an older disk. It keeps its guard, which stands for the
    /// daemon's silence in the round of its start.
    pub fn restore(&mut self, node: usize, mut backup: Disk) {
        self.crash(node);
        (backup.guard, backup.reached) =
            (self.nodes[node].disk.guard, self.nodes[node].disk.furthest());
        self.nodes[node].disk = backup;
        self.observe(node, Observation::Restored);
    }

    /// The node's operator approves these terms.
    pub fn approve(&mut self, node: usize, terms: Terms) {
        let in_force = self.engine(node).map(terms_of);
        self.nodes[node].motion = Some(terms).filter(|_| in_force != Some(terms));
        let text = self.nodes[node].motion.and_then(|terms| serde_json::to_string(&terms).ok());
        let motion = text.map(|text| Motion { terms: text.into(), moves: Vec::new() });
        self.feed(node, Input::SetMotion(motion));
    }

    fn amended(&self, saved: &Saved) -> Config {
        match saved.amendments.last().and_then(|amendment| terms_after(amendment)) {
            Some(Terms { rules, gossipers, vlist_probability, .. }) => {
                Config { rules, gossipers, vlist_probability, ..self.config() }
            }
            None => self.config(),
        }
    }

    /// Replaces the engine once all that it has written under the old terms is stored.
    pub(super) fn take_up_new_terms(&mut self, node: usize) {
        let is_outdated = |engine: &Engine| {
            let decided = engine.electorate().and_then(|it| serde_json::from_str(it.terms()?).ok());
            decided.is_some_and(|terms: Terms| terms != terms_of(engine))
        };
        if self.is_running(node)
            && self.nodes[node].unwritten.is_empty()
            && self.engine(node).is_some_and(is_outdated)
        {
            self.crash(node);
            self.start(node);
        }
    }

    /// Stops all nodes of a network of the older rules. They start again with the certified ones.
    pub fn adopt_certified_rules(&mut self, rules: Rules) {
        (0..self.nodes.len()).for_each(|node| self.crash(node));
        self.setup.rules = rules;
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

    pub fn prune(&mut self, node: usize) {
        self.nodes[node].disk.prune();
    }

    /// The node's ledger is about to give the vote wrong spends, so it may report a false loss.
    pub fn expect_mistake(&mut self, node: usize, id: fpc_proto::VoteId) {
        self.referee.mistaken.insert((node, id));
    }

    /// One amount for each node.
    pub fn put_table(&mut self, node: usize, mana: &[u64]) {
        self.feed(
            node,
            Input::SetMana { handle: 0, table: self.table(mana).into(), expires: false },
        );
    }

    /// Cuts `side` off from the rest, in place of all earlier faults of the links.
    pub fn partition(&mut self, side: &[usize]) {
        let rest: Vec<_> = (0..self.nodes.len()).filter(|node| !side.contains(node)).collect();
        let mut links = Links::default();
        links.cut(side, &rest);
        self.set_links(links);
    }

    /// The beacon reaches every side, which is the harder case for safety.
    pub fn set_links(&mut self, links: Links) {
        let (count, keys) = (self.nodes.len(), self.setup.mana.len());
        let pairs = || (0..count).flat_map(|one| (0..keys).map(move |other| (one, other)));
        let before: Vec<_> = pairs().map(|(one, other)| self.reaches(one, other)).collect();
        self.links = links;
        for ((one, other), was_reached) in pairs().zip(before) {
            match (was_reached, self.reaches(one, other)) {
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
        self.id(one) != self.id(other)
            && !self.links.is_cut(one, other)
            && accepts(one, other)
            && accepts(other, one)
    }

    pub(super) fn linked_with_key(&self, node: usize, key: NodeId) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(move |&peer| self.id(peer) == key && self.linked(node, peer))
    }

    /// Whether `node` is linked with `peer` or its twin, which it cannot tell apart.
    fn reaches(&self, node: usize, peer: usize) -> bool {
        self.linked_with_key(node, self.id(peer)).next().is_some()
    }
}
