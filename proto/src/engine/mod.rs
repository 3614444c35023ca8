//! One honest node. [`Actor::handle`] takes an [`Input`] and returns the [`Action`]s to carry out.
//!
//! Each module here is a part that owns its state and knows nothing of the [`Engine`]. Only
//! `router` sees them all, and it does no more than carry one part's output to the next.

mod audit;
mod bucket;
mod catch_up;
mod clock;
mod config;
mod fetcher;
mod flow;
mod gossip;
mod io;
mod lists;
mod missing;
mod notes;
mod other_spends;
mod outbox;
mod peers;
mod poll;
mod responder;
mod router;
mod signer;
mod statements;
mod table;
mod timers;
mod traces;
mod wanted;

pub use self::{
    catch_up::{Obstacle, Progress},
    config::{Config, DEFAULT_VLIST_PROBABILITY, Saved},
    io::{Action, Handle, Input, Write},
    notes::{Note, Refusal, RoundOutcome, Traffic},
    router::{Absence, Actor, Engine},
    traces::TracePoint,
};
pub use crate::votes::Ticket;
