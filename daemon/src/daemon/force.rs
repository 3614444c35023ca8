//! Ends an epoch on a stopped node, without a quorum.

use anyhow::{Context, Result, ensure};
use fpc_proto::{
    Digest, Epoch, NodeId,
    mana::{Electorate, ManaTable},
    statement::{Amendment, MAX_AMENDED_HOLDERS},
    votes::VoteRecord,
};

use super::{assembly::terms_of, database};
use crate::{
    files::{genesis::Genesis, home::Home, keys},
    governance::{self, Change},
    store,
};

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
    let (mut chain, mut redoes_handover) = (&saved.amendments[..], false);
    if let [earlier @ .., forced] = chain
        && forced.is_forced()
        && forced.epoch == ends
    {
        // Quorums count the same under the same table, so its terms can always be corrected.
        let is_same_table = forced.successor().is_some_and(|it| **it.table() == table);
        let is_bound =
            |(_, vote): &(_, VoteRecord)| vote.proven_at().is_some_and(|(epoch, _)| epoch > ends);
        ensure!(
            is_same_table
                || !(saved.open_votes.iter().any(is_bound) || store.has_decided_since(ends + 1)?),
            "this node has locked or decided votes under the table that was forced before; restore a backup from before that, or force the next epoch"
        );
        redoes_handover = !is_same_table;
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
    store.force(
        amendment,
        next.table().clone(),
        redoes_handover.then_some(saved.handed_over.min(ends)),
    )?;
    store.close()?;
    Ok(digest)
}
