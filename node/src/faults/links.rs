//! Delays and loses the messages from some peers, as a scenario orders.
//!
//! The beacon and the transport's own messages do not pass through here.

use std::collections::BTreeMap;

use fpc_daemon::daemon::Orders;
use fpc_lab::links::Impairment;
use fpc_proto::{
    NodeId,
    engine::{Action, Actor, Engine, Handle, Input},
    votes::Archive,
};
use tokio::sync::watch;

/// After this the engine hears that a lost reply will not come.
const TIMEOUT_ROUNDS: u64 = 3;

pub struct Impaired {
    inner: Box<dyn Actor>,
    orders: watch::Receiver<Orders>,
    /// By sender.
    impairments: BTreeMap<NodeId, Impairment>,
    /// The requests whose replies come over such a link.
    asked: BTreeMap<Handle, NodeId>,
    delayed: BTreeMap<u64, Vec<Input>>,
}

impl Impaired {
    pub fn new(inner: Box<dyn Actor>, mut orders: watch::Receiver<Orders>) -> Self {
        orders.mark_changed();
        let (impairments, asked, delayed) = Default::default();
        Self { inner, orders, impairments, asked, delayed }
    }

    fn pass_on(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        let actions = self.inner.handle(now_ms, input, archive);
        self.asked.extend(actions.iter().filter_map(|action| match action {
            Action::Request { handle, to, .. } if self.impairments.contains_key(to) => {
                Some((*handle, *to))
            }
            _ => None,
        }));
        actions
    }

    fn delay(&mut self, until_ms: u64, input: Input) {
        self.delayed.entry(until_ms).or_default().push(input);
    }
}

impl Actor for Impaired {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        if self.orders.has_changed().unwrap_or(false) {
            let given = serde_json::from_value::<Vec<_>>(
                self.orders.borrow_and_update().impairments.clone(),
            );
            self.impairments = given.into_iter().flatten().collect();
        }
        let sender = match &input {
            Input::Request { from, .. } | Input::Gossip { from, .. } => Some(*from),
            Input::Reply { handle, .. } => self.asked.remove(handle),
            _ => None,
        };
        let impairment = sender.and_then(|sender| self.impairments.get(&sender));
        let mut actions = Vec::new();
        match (impairment.map(|it| it.draw(&mut rand::rng())), input) {
            (None, input) => actions = self.pass_on(now_ms, input, archive),
            (Some(Some(delay_ms)), input) => self.delay(now_ms + delay_ms, input),
            (Some(None), Input::Reply { handle, .. }) => {
                let timeout_ms = TIMEOUT_ROUNDS * self.engine().config().schedule.period_ms;
                self.delay(now_ms + timeout_ms, Input::Reply { handle, bytes: None })
            }
            (Some(None), Input::Gossip { handle, .. }) => {
                actions.push(Action::Validate { handle, forward: false })
            }
            (Some(None), _) => {}
        }
        while let Some(due) = self.delayed.first_entry().filter(|it| *it.key() <= now_ms) {
            for input in due.remove() {
                actions.extend(self.pass_on(now_ms, input, archive));
            }
        }
        actions
    }

    fn wake_ms(&self) -> u64 {
        self.delayed.keys().take(1).copied().fold(self.inner.wake_ms(), u64::min)
    }

    fn engine(&self) -> &Engine {
        self.inner.engine()
    }
}
