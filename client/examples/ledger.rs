//! A toy UTXO ledger that lets fpcd settle its double spends. Run one beside each node:
//!
//!     ledger http://127.0.0.1:PORT STATE_FILE
//!
//! It sends the token in `FPCD_TOKEN`, if that is set.
//!
//! Every coin is spent two or three times. Each ledger hears of these transactions in its own
//! order, and likes the first spend of a coin that it sees. It prints the final balances.

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
    io::Write,
    path::Path,
    time::Duration,
};

use fpc_client::{Client, EventKind, NewVote, Opinion, VoteStatus};
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

const COINS: u64 = 30;
const PAYEES: [&str; 3] = ["shop", "cafe", "library"];
const ARRIVAL_GAP: Duration = Duration::from_millis(30);

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Transaction {
    id: String,
    /// Coin `n` is worth `n`.
    coin: u64,
    payee: &'static str,
}

/// The cursor is saved together with the balances, so each decision is applied exactly once.
#[derive(Default, Serialize, Deserialize)]
struct State {
    cursor: u64,
    settled: BTreeSet<String>,
    balances: BTreeMap<String, u64>,
}

impl State {
    fn load(path: &Path) -> Result<Self> {
        Ok(if path.exists() {
            serde_json::from_slice(&std::fs::read(path)?)?
        } else {
            Self::default()
        })
    }

    fn save(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("draft");
        let mut file = std::fs::File::create(&draft)?;
        file.write_all(&serde_json::to_vec(self)?)?;
        file.sync_all()?;
        Ok(std::fs::rename(draft, path)?)
    }

    fn apply(&mut self, Transaction { id, coin, payee }: &Transaction, decision: Option<Opinion>) {
        if self.settled.insert(id.clone()) && decision == Some(Opinion::Like) {
            *self.balances.entry((*payee).into()).or_default() += coin;
            eprintln!("coin {coin} goes to the {payee}");
        }
    }
}

/// Stands in for the ledger's own gossip.
fn transactions() -> Vec<Transaction> {
    let spends_of = |coin: u64| {
        PAYEES.iter().take(2 + coin as usize % 2).map(move |&payee| Transaction {
            id: blake3::hash(format!("coin {coin} to {payee}").as_bytes()).to_string(),
            coin,
            payee,
        })
    };
    let mut all: Vec<_> = (1..=COINS).flat_map(spends_of).collect();
    all.shuffle(&mut rand::rng());
    all
}

/// A repeat is harmless, so after any restart everything is simply submitted again.
async fn submit_all(
    node: &Client,
    transactions: &[Transaction],
) -> std::result::Result<(), fpc_client::Error> {
    let mut spent = BTreeSet::new();
    for transaction in transactions {
        let opinion = if spent.insert(transaction.coin) { Opinion::Like } else { Opinion::Dislike };
        node.submit(&[vote(transaction, opinion)]).await?;
        tokio::time::sleep(ARRIVAL_GAP).await;
    }
    Ok(())
}

fn vote(transaction: &Transaction, opinion: Opinion) -> NewVote {
    NewVote::new(&transaction.id, opinion).spending([format!("coin {}", transaction.coin)])
}

/// For a cursor that the node no longer knows. The new one is read first, so that no decision
/// falls between it and the votes.
async fn catch_up(node: &Client, transactions: &[Transaction], state: &mut State) -> Result<()> {
    let cursor = node.status().await?.last_event;
    for transaction in transactions {
        let found = node.vote(&transaction.id).await?;
        if found.status == VoteStatus::Final {
            state.apply(transaction, Some(found.opinion));
        } else if found.status == VoteStatus::Undecided {
            node.submit(&[vote(transaction, found.opinion)]).await?;
        }
    }
    state.cursor = cursor;
    Ok(())
}

async fn settle(
    node: &Client,
    transactions: &[Transaction],
    state: &mut State,
    path: &Path,
) -> Result<()> {
    submit_all(node, transactions).await?;
    let mut events = match node.events(Some(state.cursor)).await {
        Err(error) if error.status() == Some(410) => {
            catch_up(node, transactions, state).await?;
            state.save(path)?;
            node.events(Some(state.cursor)).await?
        }
        events => events?,
    };
    while state.settled.len() < transactions.len() {
        let event = events.next().await?;
        match (event.kind, transactions.iter().find(|transaction| transaction.id == event.id)) {
            (EventKind::Decision, Some(transaction)) => state.apply(transaction, event.opinion),
            (EventKind::Undecided | EventKind::UnknownVote, Some(transaction)) => {
                node.submit(&[vote(transaction, event.opinion.unwrap_or(Opinion::Dislike))])
                    .await?;
            }
            _ => {}
        }
        state.cursor = event.seq;
        state.save(path)?;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [_, address, path] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: ledger NODE_URL STATE_FILE".into());
    };
    let (mut node, path, transactions) = (Client::new(address)?, Path::new(path), transactions());
    if let Ok(token) = std::env::var("FPCD_TOKEN") {
        node = node.with_token(token);
    }
    let mut state = State::load(path)?;
    while let Err(error) = settle(&node, &transactions, &mut state, path).await {
        if !error.downcast_ref().is_some_and(fpc_client::Error::is_transient) {
            return Err(error);
        }
        eprintln!("{error}; trying again");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    println!("{}", serde_json::to_string(&state.balances)?);
    Ok(())
}
