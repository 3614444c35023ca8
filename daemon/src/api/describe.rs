//! Turns what the store and the engine know of a vote into what the API shows.

use fpc_client::{Lock, Reason, Vote, VoteStatus};
use fpc_proto::{
    NodeId, Opinion, VoteId,
    engine::Absence,
    rules::RoundResult,
    votes::{LiveVote, Status},
};

use super::{Api, ApiResult, api_opinion};
use crate::{
    control::{Command, Live},
    store::Found,
};

/// As much as a request can hold. Past it, an answer leaves spends out.
const MAX_SPENDS_BYTES: usize = 32 << 20;
/// An answer names the absent holders of this many open votes, and so many for each.
const MAX_EXPLAINED_VOTES: usize = 100;
const MAX_NAMED_HOLDERS: usize = 32;

pub fn reason(Found { record, lost_to, lost_parent, .. }: &Found) -> Option<Reason> {
    (record.decision() == Some(Opinion::Dislike)).then_some(match lost_to {
        Some(_) => Reason::Lost,
        None if record.invalid && lost_parent.is_none() => Reason::Invalid,
        None => Reason::Rejected,
    })
}

fn who_is_absent(Absence { lacking, differing, silent }: &Absence) -> String {
    let lack = match lacking.len() {
        0 => None,
        1 => Some("1 holder lacks this vote, so submit it there too".into()),
        count => Some(format!("{count} holders lack this vote, so submit it to them too")),
    };
    let silence = match silent.len() {
        0 => None,
        1 => Some("1 holder is silent".into()),
        count => Some(format!("{count} holders are silent")),
    };
    let mismatch = (!differing.is_empty()).then(|| {
        format!(
            "its spends here differ from those on {} of the holders; find the ledger that is wrong, and submit the true spends there with correct=true",
            differing.len()
        )
    });
    [mismatch, lack, silence].into_iter().flatten().collect::<Vec<String>>().join("; ")
}

fn waiting(live: LiveVote, absence: Option<&Absence>, has_beacon: bool) -> Option<String> {
    let why = match (live.last_step, absence) {
        _ if let Some(parent) = live.parent => {
            return Some(format!("its parent {parent} has not won here yet"));
        }
        _ if !has_beacon => "no beacon value",
        _ if live.is_blocked => "an undecided like holds one of its spends; submit that again",
        (_, Some(absence)) => return Some(who_is_absent(absence)),
        (Some(RoundResult::NoQuorum), _) => "too few holders gave an opinion on this vote",
        (Some(RoundResult::LowAttendance), _) => {
            "finality needs answers from more than 2/3 of the mana that is asked"
        }
        _ => return None,
    };
    Some(why.into())
}

/// Only the store can call a vote ended. For an open one, the engine knows more.
fn describe(
    found: Found,
    live: Option<LiveVote>,
    absence: Option<Absence>,
    has_beacon: bool,
) -> Vote {
    let (reason, Found { id, record, lost_to, parents, lost_parent, position, is_cut }) =
        (reason(&found), found);
    let names =
        |ids: &[NodeId]| ids.iter().take(MAX_NAMED_HOLDERS).map(NodeId::to_string).collect();
    let absence = absence.filter(|_| has_beacon && live.is_some());
    let (lacking, silent) =
        absence.as_ref().map(|it| (names(&it.lacking), names(&it.silent))).unzip();
    Vote {
        id: id.to_string(),
        opinion: api_opinion(live.map_or(record.opinion, |live| live.opinion)),
        status: match record.status {
            Status::Voting => VoteStatus::Voting,
            Status::Final => VoteStatus::Final,
            Status::Undecided => VoteStatus::Undecided,
        },
        rounds: live.map_or(record.rounds, |live| live.rounds).into(),
        invalid: record.invalid,
        waiting: live.and_then(|live| waiting(live, absence.as_ref(), has_beacon)),
        lacking: lacking.unwrap_or_default(),
        differing: absence.as_ref().map_or_else(Vec::new, |it| names(&it.differing)),
        silent: silent.unwrap_or_default(),
        spends: record.certified.map_or_else(Vec::new, |it| it.texts.to_vec()),
        parents: parents.iter().map(VoteId::to_string).collect(),
        spends_omitted: is_cut,
        lost_parent: lost_parent.map(|parent| parent.to_string()),
        position,
        lock: live
            .and_then(|live| live.lock)
            .map(|lock| Lock { opinion: api_opinion(lock.opinion), round: lock.round }),
        lost_to: lost_to.map(|winner| winner.to_string()),
        reason,
    }
}

impl Api {
    /// See [`crate::store::Store::find`].
    pub(super) async fn find(&self, ids: Vec<VoteId>, cut: (usize, bool)) -> ApiResult<Vec<Found>> {
        let store = self.store.clone();
        Self::off_thread(move || store.find(&ids, cut)).await
    }

    /// Those of the votes that the node knows, in this order.
    pub(super) async fn describe(&self, ids: Vec<VoteId>) -> ApiResult<Vec<Vote>> {
        let found = self.find(ids, (MAX_SPENDS_BYTES, true)).await?;
        let is_open = |found: &Found| found.record.status == Status::Voting;
        let open: Vec<_> = found.iter().filter(|it| is_open(it)).map(|it| it.id).collect();
        if open.is_empty() {
            return Ok(found.into_iter().map(|it| describe(it, None, None, true)).collect());
        }
        let explained = open.iter().copied().take(MAX_EXPLAINED_VOTES).collect();
        let (Live { votes, has_beacon }, absences) = tokio::try_join!(
            self.control.ask(|answer| Command::Live(open, answer)),
            self.control.ask(|answer| Command::Absences(explained, answer)),
        )?;
        let (mut lives, mut absences) = (votes.into_iter(), absences.into_iter());
        let described = found.into_iter().map(|found| match is_open(&found) {
            true => describe(found, lives.next().flatten(), absences.next().flatten(), has_beacon),
            false => describe(found, None, None, has_beacon),
        });
        Ok(described.collect())
    }
}
