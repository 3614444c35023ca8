//! How a testnet or scenario directs the nodes that it started: JSON lines on standard input.

use anyhow::{Context, Result};
use fpc_lab::adversary::{Adversary, Script};
use fpc_proto::{
    NodeId,
    engine::{Action, Actor, Engine, Input},
    votes::Archive,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// Each line replaces the one before.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Orders {
    pub cut_off: Vec<NodeId>,
    pub skew_ms: i64,
    /// Only a node that was started with `--misbehave` follows it.
    pub script: Option<Script>,
}

/// The channel closes with standard input, so that no node outlives its supervisor. Without one,
/// the sender is returned and keeps it open.
pub fn receive(
    supervised: bool,
) -> Result<(Option<watch::Sender<Orders>>, watch::Receiver<Orders>)> {
    let next = || serde_json::from_str(&std::io::stdin().lines().next()?.ok()?).ok();
    if !supervised {
        let (sender, receiver) = watch::channel(Orders::default());
        return Ok((Some(sender), receiver));
    }
    // The first orders must hold before the first dial.
    let (sender, receiver) = watch::channel(next().context("the supervisor sent no orders")?);
    std::thread::spawn(move || std::iter::from_fn(next).for_each(|orders| _ = sender.send(orders)));
    Ok((None, receiver))
}

/// An adversary that takes its script from the orders.
pub struct Directed {
    adversary: Adversary,
    orders: watch::Receiver<Orders>,
}

impl Directed {
    pub fn new(adversary: Adversary, mut orders: watch::Receiver<Orders>) -> Self {
        orders.mark_changed();
        Self { adversary, orders }
    }
}

impl Actor for Directed {
    fn handle(&mut self, now_ms: u64, input: Input, archive: &dyn Archive) -> Vec<Action> {
        if self.orders.has_changed().unwrap_or(false)
            && let Some(script) = self.orders.borrow_and_update().script.clone()
        {
            self.adversary.follow(script);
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
