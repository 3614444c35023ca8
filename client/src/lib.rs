//! A typed client for the HTTP API of fpcd.
//!
//! ```no_run
//! use fpc_client::{Client, NewVote, Opinion};
//!
//! # async fn run() -> Result<(), fpc_client::Error> {
//! let node = Client::new("http://127.0.0.1:7601")?;
//! let id = "ab".repeat(32);
//! let vote = NewVote::new(&id, Opinion::Like).spending(["coin-7"]);
//! node.decide(&[vote], std::time::Duration::from_secs(60)).await?;
//! println!("the coin went to {:?}", node.spend("coin-7").await?.winner);
//! # Ok(())
//! # }
//! ```

mod client;
mod error;
mod events;
mod types;
mod verifier;

pub use client::Client;
pub use error::Error;
pub use events::Events;
pub use types::*;
pub use verifier::{Decision, Invalid, Verifier, Winner};
