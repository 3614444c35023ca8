//! A small replicated ledger, and the twin of `ledger.py`. Run one beside each node:
//!
//!     ledger TRANSACTIONS STATE_FILE NODE_URL...
//!
//! TRANSACTIONS, which `traffic.py` writes, stands in for the ledger's own gossip. A coin whose owner
//! is a peer id is that node's stake. It prints a hash of all coins at each checkpoint, and ends once no
//! transaction is left. If a node fails, it goes on at the next. `docs/ledger.md` explains each duty.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
    path::Path,
    time::Duration,
};

use fpc_client::{Client, EventKind, LogEntry, ManaRow, NewVote, Opinion};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Table = BTreeMap<String, u64>;

#[derive(Deserialize)]
struct Transaction {
    inputs: Vec<String>,
    /// Each coin's owner and amount. A coin is named `TRANSACTION:NUMBER`.
    outputs: Vec<(String, u64)>,
}

struct Gossip {
    /// The first one makes all coins.
    order: Vec<String>,
    known: BTreeMap<String, Transaction>,
}

/// The position is saved with what it has led to.
#[derive(Serialize, Deserialize)]
struct State {
    position: u64,
    unspent: BTreeSet<String>,
    /// One for each checkpoint that has moved stake.
    tables: Vec<Table>,
}

fn hash(text: &str) -> String {
    Sha256::digest(text).iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Gossip {
    fn coin(&self, name: &str) -> &(String, u64) {
        &self.known[&name[..64]].outputs[name[65..].parse::<usize>().unwrap_or_default()]
    }

    fn coins_of(&self, id: &str) -> impl Iterator<Item = String> {
        (0..self.known[id].outputs.len()).map(move |number| format!("{id}:{number}"))
    }

    /// It looks at the transaction alone. Whether its coins are still free is for fpcd to say.
    fn is_valid(&self, id: &str) -> bool {
        let Transaction { inputs, outputs } = &self.known[id];
        inputs.iter().map(|it| self.coin(it).1).sum::<u64>()
            == outputs.iter().map(|it| it.1).sum::<u64>()
            && BTreeSet::from_iter(inputs).len() == inputs.len()
    }

    fn vote(&self, id: &str) -> NewVote {
        let vote =
            if self.is_valid(id) { NewVote::new(id, Opinion::Like) } else { NewVote::invalid(id) };
        let inputs = &self.known[id].inputs;
        vote.spending(inputs)
            .with_parents(inputs.iter().map(|it| &it[..64]).filter(|it| *it != self.order[0]))
    }

    /// The transactions that can still win. Each ledger hears of them in its own order.
    fn pending(&self, mut unspent: BTreeSet<String>) -> Vec<&String> {
        let mut found = Vec::new();
        for (index, id) in self.order.iter().enumerate() {
            if self.is_valid(id) && self.known[id].inputs.iter().all(|it| unspent.contains(it)) {
                found.push((index + rand::random_range(0..100), id));
                unspent.extend(self.coins_of(id));
            }
        }
        found.sort();
        found.into_iter().map(|(_, id)| id).collect()
    }

    fn stake(&self, unspent: &BTreeSet<String>) -> Table {
        let mut table = Table::new();
        let stakes =
            unspent.iter().map(|it| self.coin(it)).filter(|it| it.0.starts_with("12D3Koo"));
        stakes.for_each(|(owner, amount)| *table.entry(owner.clone()).or_default() += amount);
        table
    }

    fn apply(&self, entry: LogEntry, State { position, unspent, tables }: &mut State) {
        assert!(
            entry.spends.iter().all(|coin| unspent.remove(coin)),
            "{} spends a missing coin",
            entry.id
        );
        unspent.extend(self.coins_of(&entry.id));
        *position = entry.position;
        if entry.ends_checkpoint {
            let total: u64 = unspent.iter().map(|it| self.coin(it).1).sum();
            let digest = hash(&unspent.iter().cloned().collect::<String>());
            println!("checkpoint {}: {total} in coins, state {digest}", entry.checkpoint);
            tables.extend(Some(self.stake(unspent)).filter(|it| Some(it) != tables.last()));
        }
    }
}

/// Returns whether the last one is in force.
async fn put_next_table(node: &Client, tables: &[Table], epoch: u64) -> Result<bool> {
    let table =
        |rows: Vec<ManaRow>| Table::from_iter(rows.into_iter().map(|row| (row.node, row.mana)));
    let (in_force, given) = (table(node.mana_in_force().await?), table(node.mana().await?));
    let next = tables
        .iter()
        .rposition(|it| *it == in_force)
        .map_or(tables.last(), |last| tables.get(last + 1));
    if let Some(next) = next.filter(|it| **it != given) {
        let rows: Vec<_> = next.iter().map(|(holder, mana)| ManaRow::new(holder, *mana)).collect();
        match node.replace_mana(epoch, &rows).await {
            // The epoch has ended meanwhile.
            Err(error) if error.status() == Some(409) => {}
            result => result?,
        }
    }
    Ok(next.is_none())
}

/// Runs on one node, until all is done or the node fails.
async fn follow(node: &Client, gossip: &Gossip, state: &mut State, path: &Path) -> Result<()> {
    // A new node has none of the transactions.
    let (mut cursor, mut unsent) =
        (node.status().await?.last_event, gossip.pending(state.unspent.clone()));
    loop {
        let mut due: Vec<_> = unsent.drain(..unsent.len().min(100)).cloned().collect();
        let status = node.status().await?;
        if status.last_event != cursor {
            let feed = node.feed(cursor).await?;
            for event in feed.events {
                match event.kind {
                    EventKind::UnknownVote if gossip.known.contains_key(&event.id) => {
                        due.push(event.id)
                    }
                    EventKind::Restored => unsent = gossip.pending(state.unspent.clone()),
                    _ => {}
                }
            }
            cursor = feed.next;
        }
        node.submit(&Vec::from_iter(due.iter().map(|id| gossip.vote(id)))).await?;
        let log = node.log(state.position, Duration::from_secs(1)).await?;
        log.entries.into_iter().for_each(|entry| gossip.apply(entry, state));
        let mut draft = std::fs::File::create(path.with_extension("draft"))?;
        draft.write_all(&serde_json::to_vec(state)?).and_then(|()| draft.sync_all())?;
        std::fs::rename(path.with_extension("draft"), path)?;
        if state.position == log.size
            && put_next_table(node, &state.tables, status.epoch).await?
            && gossip.pending(state.unspent.clone()).is_empty()
        {
            return Ok(());
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [_, transactions, path, urls @ ..] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: ledger TRANSACTIONS STATE_FILE NODE_URL...".into());
    };
    let (text, path) = (std::fs::read_to_string(transactions)?, Path::new(path));
    let known = text.lines().map(|line| Ok((hash(line), serde_json::from_str(line)?)));
    let gossip =
        Gossip { order: text.lines().map(hash).collect(), known: known.collect::<Result<_>>()? };
    let unspent = gossip.coins_of(&gossip.order[0]).collect();
    let mut state = match path.exists() {
        true => serde_json::from_slice(&std::fs::read(path)?)?,
        false => State { position: 0, tables: vec![gossip.stake(&unspent)], unspent },
    };
    for url in urls.iter().cycle() {
        let node = Client::new(url)?.with_token(std::env::var("FPCD_TOKEN").unwrap_or_default());
        loop {
            let Err(error) = follow(&node, &gossip, &mut state, path).await else { return Ok(()) };
            let failure = error.downcast::<fpc_client::Error>()?;
            eprintln!("{failure}; trying again");
            tokio::time::sleep(Duration::from_millis(500)).await;
            match failure.status() {
                None => break,
                Some(_) if failure.is_transient() => {}
                Some(_) => return Err((*failure).into()),
            }
        }
    }
    Err("name a node".into())
}
