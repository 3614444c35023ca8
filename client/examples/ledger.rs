//! A toy ledger that lets fpcd settle its double spends. Run one beside each node:
//!
//!     ledger http://127.0.0.1:PORT STATE_FILE
//!
//! Every coin is spent two or three times, and each ledger hears of these transactions in its own
//! order. It prints the final balances. It sends the token in `FPCD_TOKEN`, if that is set.

use std::{collections::BTreeMap, error::Error, io::Write, path::Path, time::Duration};

use fpc_client::{Client, EventKind, NewVote, Opinion};
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

const COINS: u64 = 30;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
/// By id: the coin and its payee. Coin `n` is worth `n`.
type Transactions = BTreeMap<String, (u64, &'static str)>;

/// The cursor is saved together with what it has led to.
#[derive(Default, Serialize, Deserialize)]
struct State {
    cursor: u64,
    owners: BTreeMap<u64, String>,
}

/// Stands in for the ledger's own gossip.
fn transactions() -> Transactions {
    let spends = (1..=COINS).flat_map(|coin| {
        ["shop", "cafe", "library"]
            .into_iter()
            .take(2 + coin as usize % 2)
            .map(move |to| (coin, to))
    });
    spends.map(|it| (blake3::hash(format!("{it:?}").as_bytes()).to_string(), it)).collect()
}

/// A ledger likes whatever is valid. Of two rivals, the node keeps only one like.
fn vote(id: &str, coin: u64) -> NewVote {
    NewVote::new(id, Opinion::Like).spending([format!("coin {coin}")])
}

async fn settle(node: &Client, known: &Transactions, state: &mut State, path: &Path) -> Result<()> {
    // Submit what you have validated. A repeat is harmless.
    let mut votes: Vec<_> = known.iter().map(|(id, (coin, _))| vote(id, *coin)).collect();
    votes.shuffle(&mut rand::rng());
    for vote in votes {
        node.submit(&[vote]).await?;
    }
    while state.owners.len() < COINS as usize {
        let page = node.feed(state.cursor).await?;
        for event in page.events {
            let Some(&(coin, payee)) = known.get(&event.id) else { continue };
            match (event.kind, event.opinion) {
                // Apply decisions. Applying one again changes nothing.
                (EventKind::Decision, Some(Opinion::Like)) => {
                    _ = state.owners.insert(coin, payee.into())
                }
                // Fetch what you are asked for.
                (EventKind::UnknownVote, _) => node.submit(&[vote(&event.id, coin)]).await?,
                _ => {}
            }
        }
        state.cursor = page.next;
        let mut draft = std::fs::File::create(path.with_extension("draft"))?;
        draft.write_all(&serde_json::to_vec(state)?).and_then(|()| draft.sync_all())?;
        std::fs::rename(path.with_extension("draft"), path)?;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [_, address, path] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: ledger NODE_URL STATE_FILE".into());
    };
    let (mut node, path, known) = (Client::new(address)?, Path::new(path), transactions());
    if let Ok(token) = std::env::var("FPCD_TOKEN") {
        node = node.with_token(token);
    }
    let mut state = match path.exists() {
        true => serde_json::from_slice(&std::fs::read(path)?)?,
        false => State::default(),
    };
    while let Err(error) = settle(&node, &known, &mut state, path).await {
        if !error.downcast_ref().is_some_and(fpc_client::Error::is_transient) {
            return Err(error);
        }
        eprintln!("{error}; trying again");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    let mut balances = BTreeMap::<_, u64>::new();
    state.owners.iter().for_each(|(coin, owner)| *balances.entry(owner).or_default() += coin);
    println!("{}", serde_json::to_string(&balances)?);
    Ok(())
}
