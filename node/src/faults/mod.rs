//! Wraps the engine of a test node: in one of the lab's adversaries, and in a scenario's bad links.

mod links;

use fpc_daemon::daemon::{MakeActor, Orders};
use fpc_lab::adversary::{Adversary, Script};
use fpc_proto::{
    engine::{Action, Actor, Engine, Input},
    votes::Archive,
};
use tokio::sync::watch;

use self::links::Impaired;

/// An adversary follows `script` until a supervisor's orders bring another.
pub fn wrap(script: Option<Script>) -> MakeActor {
    Box::new(move |(config, key, saved), orders, now_ms| {
        let actor: Box<dyn Actor> = match script.clone() {
            None => Box::new(Engine::new(config, key, saved, rand::random(), now_ms)),
            Some(script) => {
                tracing::error!(
                    strategy = script.label(),
                    "THIS NODE MISBEHAVES ON PURPOSE (--misbehave); peers may blacklist its key for good"
                );
                let adversary = Adversary::new(script, config, key, saved, rand::random(), now_ms);
                let mut orders = orders.clone();
                orders.mark_changed();
                Box::new(Directed { adversary, orders })
            }
        };
        Box::new(Impaired::new(actor, orders))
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
        if let Some(why) = self.adversary.failure().get() {
            // The store survives this as it does a crash.
            eprintln!("error: {why}");
            std::process::exit(1);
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
