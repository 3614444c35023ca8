//! All that the API can ask of the engine's thread.
//!
//! It owns the queue between the two, and promises that a full one is refused at once.

use std::sync::Arc;

use fpc_client::{Peer, Status};
use fpc_proto::{
    Epoch, VoteId,
    engine::{Absence, TracePoint},
    mana::{Electorate, ManaTable},
    statement::{Adoption, Certificate, Contradiction, Proof},
    votes::{LiveVote, Submission, SubmitError},
};
use tokio::sync::{mpsc, oneshot};

use crate::governance::{Change, Report};

const QUEUE: usize = 1024;

pub type Answer<T> = oneshot::Sender<T>;
/// Comes once the change is on disk.
pub type Acknowledgement = Answer<Result<(), Refused>>;

#[derive(Debug)]
pub enum Refused {
    Engine(SubmitError),
    /// Why nothing can be stored for now.
    Disk(String),
    /// The network is finishing fewer votes than it is given.
    Busy,
    /// The latest one, if the rules have epochs.
    OtherEpoch(Option<Epoch>),
}

/// The state of some votes in memory.
pub struct Live {
    pub votes: Vec<Option<LiveVote>>,
    /// Whether the last round had its beacon value.
    pub has_beacon: bool,
}

pub enum Command {
    Submit(Vec<Submission>, Acknowledgement),
    /// With the one epoch whose table it may replace.
    SetMana(Arc<ManaTable>, Option<Epoch>, Acknowledgement),
    Status(Answer<Status>),
    /// At most this many.
    Peers(usize, Answer<Vec<Peer>>),
    Proofs(Answer<Vec<Arc<Proof>>>),
    /// As last given, and in force.
    Mana(Answer<[Arc<ManaTable>; 2]>),
    Metrics(Answer<String>),
    Live(Vec<VoteId>, Answer<Live>),
    Absences(Vec<VoteId>, Answer<Vec<Option<Absence>>>),
    Founders(Answer<Option<Electorate>>),
    /// Gets a fresh certificate of a winner. No answer comes unless a quorum is up.
    Recertify(VoteId, Answer<Arc<Certificate>>),
    /// Signs a loser's certificate.
    Issue(Box<Certificate>, Answer<Certificate>),
    Contradictions(Answer<Vec<Arc<Contradiction>>>),
    Trace(VoteId, Answer<Vec<TracePoint>>),
    Amendment(Answer<Report>),
    /// `None` withdraws the approval.
    Approve(Option<Box<Change>>, Answer<anyhow::Result<Report>>),
    /// Likes the changes that wait, though they may not work.
    Override(Answer<anyhow::Result<Report>>),
    Adoption(Answer<Option<Adoption>>),
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum Unavailable {
    #[error("the node is overloaded or stopping")]
    Overloaded,
    #[error("the node is stopping")]
    Stopping,
}

#[derive(Clone)]
pub struct Control(mpsc::Sender<Command>);

impl Control {
    pub fn channel() -> (Self, mpsc::Receiver<Command>) {
        let (sender, receiver) = mpsc::channel(QUEUE);
        (Self(sender), receiver)
    }

    pub async fn ask<T>(
        &self,
        command: impl FnOnce(Answer<T>) -> Command,
    ) -> Result<T, Unavailable> {
        let (sender, receiver) = oneshot::channel();
        self.0.try_send(command(sender)).map_err(|_| Unavailable::Overloaded)?;
        receiver.await.map_err(|_| Unavailable::Stopping)
    }

    /// Waits for room in the queue, since a node that is merely busy must not look dead.
    pub async fn probe(&self) -> Result<Status, Unavailable> {
        let (sender, receiver) = oneshot::channel();
        // If that fails, it drops the sender.
        _ = self.0.send(Command::Status(sender)).await;
        receiver.await.map_err(|_| Unavailable::Stopping)
    }
}
