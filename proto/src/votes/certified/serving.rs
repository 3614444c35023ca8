//! Answers a peer that asks for the quorums which it lacks. It changes nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{prover::Prover, register::Register};
use crate::{
    Opinion, Spends, VoteId,
    statement::Quorum,
    votes::{Archive, VoteRecord},
    wire::{Ask, Knows, MAX_SHOWN, Shown},
};

/// A reply ends with the quorum that takes it past this.
const REPLY_BYTES: usize = 1 << 20;

/// About what it takes in a message.
pub(super) fn size(shown: &Shown) -> usize {
    let texts = shown.spends.iter().flat_map(Spends::texts);
    Quorum::size(shown.quorum.signers().count()) + texts.map(|text| 8 + text.len()).sum::<usize>()
}

/// The records that one request has led to. A record can be megabytes, so each is read once.
struct Records<'a> {
    archive: &'a dyn Archive,
    read: BTreeMap<VoteId, Option<Arc<VoteRecord>>>,
}

impl Records<'_> {
    /// `None` also once `afford` refuses.
    fn get(
        &mut self,
        id: VoteId,
        afford: &mut impl FnMut(usize) -> bool,
    ) -> Option<(VoteId, Arc<VoteRecord>)> {
        let read = || afford(1).then(|| self.archive.vote(&id))?.map(Arc::new);
        Some((id, self.read.entry(id).or_insert_with(read).clone()?))
    }
}

/// The votes whose quorums the asker lacks: one certificate if any settles its vote, or else locks.
fn worth_showing(
    ask: &Ask,
    register: &Register,
    records: &mut Records<'_>,
    afford: &mut impl FnMut(usize) -> bool,
) -> Vec<(VoteId, Arc<VoteRecord>)> {
    let archive = records.archive;
    let mut with_record = |id: VoteId| records.get(id, afford);
    let is_news = |(id, record): &(VoteId, Arc<VoteRecord>)| {
        let is_same = *id == ask.id && *record.spends == ask.spends;
        record.is_settled()
            && match ask.knows {
                Knows::Lock(_) => true,
                Knows::Decision(Opinion::Like) => !is_same || !record.opinion.is_like(),
                Knows::Decision(Opinion::Dislike) => is_same && record.opinion.is_like(),
            }
    };
    let winners = ask.spends.iter().filter_map(|spend| archive.winner(spend));
    let candidates = [ask.id].into_iter().chain(winners.filter(|winner| *winner != ask.id));
    let certified = candidates.filter_map(&mut with_record).find(is_news);
    let (None, Knows::Lock(known)) = (&certified, ask.knows) else {
        return certified.into_iter().collect();
    };
    let is_later = |id: &VoteId| {
        let lock = register.table().unfinished(id).and_then(|vote| vote.ballot.lock());
        lock.is_some_and(|lock| lock.time() > known && (*id == ask.id || lock.opinion.is_like()))
    };
    let related = register.locked_rivals(ask.id, &ask.spends).into_iter().chain([ask.id]);
    related.filter(is_later).filter_map(with_record).collect()
}

/// It stops early once the reply is large, or `afford` refuses further reads.
pub(super) fn show(
    asks: &[Ask],
    register: &Register,
    mut prover: Prover<'_>,
    mut afford: impl FnMut(usize) -> bool,
) -> Vec<Shown> {
    let (mut reply, mut seen, mut bytes) = (Vec::new(), BTreeSet::new(), 0);
    let mut records = Records { archive: prover.archive, read: BTreeMap::new() };
    // After one refusal nothing more is read, or more large reads would follow.
    let mut is_spent = false;
    let mut afford = |reads| {
        is_spent = is_spent || !afford(reads);
        !is_spent
    };
    for ask in asks {
        if !afford(1 + ask.spends.len()) {
            break;
        }
        for (id, record) in worth_showing(ask, register, &mut records, &mut afford) {
            if reply.len() == MAX_SHOWN
                || bytes > REPLY_BYTES
                || !afford(std::mem::take(&mut prover.reads))
            {
                return reply;
            }
            let Some(mut shown) = seen.insert(id).then(|| prover.show(id, &record)).flatten()
            else {
                continue;
            };
            shown.spends.take_if(|_| id == ask.id && *record.spends == ask.spends);
            bytes += size(&shown);
            reply.push(shown);
        }
    }
    afford(prover.reads);
    reply
}
