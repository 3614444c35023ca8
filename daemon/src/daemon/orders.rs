//! How a testnet or scenario directs the nodes that it started: JSON lines on standard input.

use anyhow::{Context, Result};
use fpc_proto::NodeId;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// Each line replaces the one before.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Orders<Script = serde_json::Value> {
    pub cut_off: Vec<NodeId>,
    pub skew_ms: i64,
    /// What happens to the messages of some peers. It is for the wrapper of the engine.
    #[serde(default)]
    pub impairments: serde_json::Value,
    /// For the adversary of a node that was started with `--misbehave`.
    pub script: Option<Script>,
}

/// The variable by which a node that starts itself again keeps its orders.
pub(super) const INHERITED: &str = "FPCD_INHERITED_ORDERS";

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
    let inherited = std::env::var(INHERITED).ok().and_then(|it| serde_json::from_str(&it).ok());
    let (sender, receiver) =
        watch::channel(inherited.or_else(next).context("the supervisor sent no orders")?);
    std::thread::spawn(move || std::iter::from_fn(next).for_each(|orders| _ = sender.send(orders)));
    Ok((None, receiver))
}
