//! What an operator does to a stopped node: moving it to a new key, and forcing an amendment.

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    Digest, Epoch, NodeId,
    mana::{Electorate, ManaTable},
    statement::{Amendment, MAX_AMENDED_HOLDERS},
};

use super::{assembly::terms_of, database};
use crate::{
    files::{genesis::Genesis, home::Home, keys},
    governance::{self, Change},
    store::{self, Store},
};

/// Returns the old id and the new one. Running it again finishes it after a crash.
pub fn switch_key(home: &Home) -> Result<(NodeId, NodeId)> {
    let _lock = home.lock()?;
    ensure!(
        home.next_key().exists(),
        "{} is missing; `fpcd key new` makes it",
        home.next_key().display()
    );
    let (old, new) =
        (keys::read_node_key(&home.node_key())?, keys::read_node_key(&home.next_key())?);
    let ((genesis, network), ids) =
        (Genesis::read(&home.genesis())?, (NodeId::of(&old), NodeId::of(&new)));
    if home.database().exists() {
        let store = Store::open(&home.database(), network, ids.1)
            .or_else(|_| Store::open(&home.database(), network, ids.0))?;
        let saved = store.saved(ManaTable::new(vec![(ids.0, 1)])?)?;
        let terms = terms_of(
            &genesis,
            governance::read_adoption(home)?.as_ref(),
            saved.amendments.last().map(|it| &**it),
        )?;
        // Peers tell a blacklisted node nothing.
        ensure!(
            terms.moved.contains(&ids) || saved.proofs.iter().any(|proof| proof.id == ids.0),
            "this node has not seen its move pass; keep it running until `fpcd amend show` says that none is pending"
        );
        store.hand_to(network, ids.1)?;
        store.close()?;
    }
    keys::write_secret(&home.path().join(format!("retired-{}.key", ids.0)), ids.0, old.to_bytes())?;
    std::fs::rename(home.next_key(), home.node_key()).context("cannot put the new key in place")?;
    std::fs::File::open(home.path())?.sync_all()?;
    Ok(ids)
}

/// Ends epoch `ends` without a quorum. Returns a digest of the next table and terms.
pub fn force(home: &Home, ends: Epoch, table: ManaTable, change: &Change) -> Result<Digest> {
    let _lock = home.lock()?;
    let (genesis, network) = Genesis::read(&home.genesis())?;
    let adoption = governance::read_adoption(home)?;
    ensure!(
        genesis.rules.is_certified() || adoption.is_some(),
        "the older rules have no epochs; put the table on each node instead"
    );
    ensure!(
        home.database().exists(),
        "this node has no database; run it until it has caught up as far as it can"
    );
    ensure!(
        table.ids().len() <= MAX_AMENDED_HOLDERS,
        "an epoch can have at most {MAX_AMENDED_HOLDERS} holders"
    );
    ensure!(change.moves.is_empty(), "name the new keys in the mana file instead of --move");
    let (store, _) =
        database::open(home, network, NodeId::of(&keys::read_node_key(&home.node_key())?))?;
    let saved = store.saved(table.clone())?;
    let mut chain = &saved.amendments[..];
    // Quorums count the same under the same table, so a mistake in the terms can be corrected.
    if let [earlier @ .., forced] = chain
        && forced.is_forced()
        && forced.epoch == ends
        && forced.successor().is_some_and(|it| **it.table() == table)
    {
        chain = earlier;
    }
    let last = chain.last().map(|it| &**it);
    let ended = last
        .and_then(|it| it.successor())
        .unwrap_or_else(|| Electorate::founding(network, saved.founding_table.clone()));
    ensure!(
        ended.epoch() == ends,
        "this node is in epoch {}, not {ends}; first let all that are left run together, until they have the same amendments",
        ended.epoch()
    );
    let terms = match *change == Change::default() {
        true => ended.terms().cloned(),
        false => Some(
            change
                .propose(&terms_of(&genesis, adoption.as_ref(), last)?, &table)?
                .terms
                .text()?
                .into(),
        ),
    };
    let amendment = Amendment { ends, table: table.into(), terms }.force(&ended);
    let next = amendment.successor().context("that epoch can have no successor")?;
    // With this the node reads all the new holders, in place of a quorum of the old ones.
    store::note_reached(&home.database(), (next.epoch(), next.epoch()))?;
    let digest = amendment.spends.seal();
    store.force(amendment, next.table().clone())?;
    store.close()?;
    Ok(digest)
}
