//! Wraps a node's engine in one of the lab's adversaries.

use fpc_daemon::daemon::{MakeActor, Orders};
use fpc_lab::adversary::{Adversary, Script};
use fpc_proto::{
    engine::{Action, Actor, Engine, Input},
    votes::Archive,
};
use tokio::sync::watch;

/// The adversary follows `script` until a supervisor's orders bring another.
pub fn adversary(script: Script) -> MakeActor {
    Box::new(move |(config, key, saved), mut orders, now_ms| {
        let strategies: Vec<_> = script.rules.iter().map(|it| it.strategy.to_string()).collect();
        tracing::error!(
            ?strategies,
            "THIS NODE MISBEHAVES ON PURPOSE (--misbehave); peers may blacklist its key for good"
        );
        let adversary = Adversary::new(script.clone(), config, key, saved, rand::random(), now_ms);
        orders.mark_changed();
        Box::new(Directed { adversary, orders })
    })
}

struct Directed {
    adversary: Adversary,
    orders: watch::Receiver<Orders>,
}

impl Actor for Directed {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        if self.orders.has_changed().unwrap_or(false)
            && let Some(script) = self.orders.borrow_and_update().script.clone()
        {
            match serde_json::from_value(script) {
                Ok(script) => self.adversary.follow(script),
                Err(error) => tracing::error!("the supervisor's script cannot be read: {error}"),
            }
        }
        self.adversary.handle(now_ms, input, archive)
    }

    fn wake_ms(&self) -> u64 {
        self.adversary.wake_ms()
    }

    fn engine(&self) -> &Engine {
        self.adversary.engine()
    }
}
