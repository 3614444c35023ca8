use std::time::Duration;

use axum::{
    Json,
    extract::{
        Path, Query, Request, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::StatusCode,
};
use fpc_client::{
    Lock, NewVote, Opinion, PeerAnswer, Problem, Vote, VotePage, VoteRound, VoteStatus,
};
use fpc_proto::{
    VoteId,
    engine::{RoundOutcome, TracePoint},
    rules::Step,
    votes::{LiveVote, Status, Submission, VoteRecord},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Api, ApiError, ApiResult, api_opinion};
use crate::{
    control::{Command, Live, Unavailable},
    files::text::quoted,
};

const MAX_BODY_BYTES: usize = 32 << 20;
/// Above all the spends that a node can hold open.
const MAX_BODY_VALUES: usize = 2_000_000;
const MAX_VOTES_PER_REQUEST: usize = 100_000;
const MAX_SPENDS_PER_VOTE: usize = 4096;
const MAX_SPEND_BYTES: usize = 1024;
const MAX_WAIT_SECONDS: f64 = 3600.0;
const MAX_PAGE: usize = 10_000;

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum OneOrMany {
    One(NewVote),
    Many(Vec<NewVote>),
}

#[derive(Serialize, ToSchema)]
pub struct Accepted {
    /// The number of votes in the request, repeats included.
    accepted: usize,
}

pub(super) fn unknown(id: VoteId) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format!("vote {id} is unknown to this node"))
}

pub(super) fn parse_id(text: &str) -> Result<VoteId, String> {
    text.parse().map_err(|error| format!("bad vote id {}: {error}", quoted(text)))
}

fn submission(NewVote { id, opinion, spends, invalid }: NewVote) -> Result<Submission, String> {
    let id = parse_id(&id)?;
    if invalid && opinion == Opinion::Like {
        return Err("an invalid vote must have the opinion dislike".into());
    } else if spends.len() > MAX_SPENDS_PER_VOTE {
        return Err(format!("it has more than {MAX_SPENDS_PER_VOTE} spends"));
    } else if spends.iter().any(|spend| spend.is_empty() || spend.len() > MAX_SPEND_BYTES) {
        return Err(format!("each spend must have from 1 to {MAX_SPEND_BYTES} bytes"));
    } else if spends.iter().any(|spend| spend.contains(char::REPLACEMENT_CHARACTER)) {
        // Here or in the ledger's encoder, different bytes became the same text: a false conflict.
        return Err("a spend is not UTF-8, or holds U+FFFD; write binary spends in hex".into());
    }
    let opinion = fpc_proto::Opinion::like_if(opinion == Opinion::Like);
    Ok(Submission { id, opinion, invalid, spends: spends.into() })
}

fn parse_submissions(body: &str) -> ApiResult<Vec<Submission>> {
    // An untagged enum would hide which field is wrong.
    let parsed = if body.trim_start().starts_with('[') {
        serde_json::from_str(body).map(OneOrMany::Many)
    } else {
        serde_json::from_str(body).map(OneOrMany::One)
    };
    let votes = match parsed.map_err(ApiError::bad_request)? {
        OneOrMany::One(vote) => vec![vote],
        OneOrMany::Many(votes) => votes,
    };
    if votes.len() > MAX_VOTES_PER_REQUEST {
        let message = format!("a request holds at most {MAX_VOTES_PER_REQUEST} votes");
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    let parse = |(vote, number)| {
        submission(vote).map_err(|why| ApiError::bad_request(format!("vote {number}: {why}")))
    };
    votes.into_iter().zip(1..).map(parse).collect()
}

/// Submits votes, all or nothing. A repeat is harmless; it reopens a vote that is undecided.
#[utoipa::path(post, path = "/v1/votes", request_body = OneOrMany, responses(
    (status = 200, description = "The votes are on disk", body = Accepted),
    (status = 409, description = "A vote is known with other spends", body = Problem),
    (status = 413, description = "The request could never fit; split it", body = Problem),
    (status = 429, description = "Too many open votes; see Retry-After", body = Problem),
))]
pub async fn submit(State(api): State<Api>, request: Request) -> ApiResult<Json<Accepted>> {
    let upload = api
        .upload(
            request,
            (&["application/json"], MAX_BODY_BYTES, MAX_BODY_VALUES),
            parse_submissions,
        )
        .await?;
    let accepted = upload.value.len();
    api.control.ask(|waiter| Command::Submit(upload.value, waiter)).await??;
    Ok(Json(Accepted { accepted }))
}

/// Only the store can call a vote ended. For an open one, the engine knows more.
fn describe(id: VoteId, stored: &VoteRecord, live: Option<LiveVote>, has_beacon: bool) -> Vote {
    let status = match stored.status {
        Status::Voting => VoteStatus::Voting,
        Status::Final => VoteStatus::Final,
        Status::Undecided => VoteStatus::Undecided,
    };
    let live = live.filter(|_| stored.status == Status::Voting);
    let waiting = live.and_then(|live| match live.last_step {
        _ if !has_beacon => Some("no beacon value"),
        _ if live.is_blocked => {
            Some("an undecided like holds one of its spends; submit that again")
        }
        Some(Step::NoQuorum) => Some("too little of the drawn mana answered on this vote"),
        Some(Step::LowAttendance) => {
            Some("finality needs answers from more than 2/3 of the drawn mana")
        }
        _ => None,
    });
    Vote {
        id: id.to_string(),
        opinion: api_opinion(live.map_or(stored.opinion, |live| live.opinion)),
        status,
        rounds: live.map_or(stored.rounds, |live| live.rounds).into(),
        invalid: stored.invalid,
        waiting: waiting.map(String::from),
        spends: stored.standing.as_ref().map_or_else(Vec::new, |it| it.texts.clone()),
        lock: live
            .and_then(|live| live.lock)
            .map(|lock| Lock { opinion: api_opinion(lock.opinion), round: lock.round }),
        lost_to: stored.lost_to().map(|winner| winner.to_string()),
    }
}

async fn describe_all(api: &Api, stored: Vec<(VoteId, VoteRecord)>) -> ApiResult<Vec<Vote>> {
    let ids: Vec<_> = stored.iter().map(|(id, _)| *id).collect();
    let Live { votes: live, has_beacon } =
        if stored.iter().any(|(_, record)| record.status == Status::Voting) {
            api.control.ask(|answer| Command::Live(ids, answer)).await?
        } else {
            Live { votes: vec![None; ids.len()], has_beacon: true }
        };
    Ok(stored
        .iter()
        .zip(live)
        .map(|((id, record), live)| describe(*id, record, live, has_beacon))
        .collect())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wait {
    /// Hold the answer until voting has ended, for at most this many seconds (up to 3600).
    wait: Option<f64>,
}

/// Shows one vote.
#[utoipa::path(get, path = "/v1/votes/{id}", params(("id" = String, Path), Wait), responses(
    (status = 200, description = "The vote", body = Vote),
    (status = 404, description = "Not submitted here, or expired", body = Problem),
))]
pub async fn show(
    State(mut api): State<Api>,
    id: Result<Path<String>, PathRejection>,
    query: Result<Query<Wait>, QueryRejection>,
) -> ApiResult<Json<Vote>> {
    let id = parse_id(&id?).map_err(ApiError::bad_request)?;
    let wait = query?.wait.unwrap_or(0.0);
    if !(0.0..=MAX_WAIT_SECONDS).contains(&wait) {
        return Err(ApiError::bad_request(format!(
            "wait must be from 0 to {MAX_WAIT_SECONDS} seconds"
        )));
    }
    let deadline = tokio::time::Instant::now() + Duration::from_secs_f64(wait);
    loop {
        api.last_event.mark_unchanged();
        let record = api.store.vote(&id)?.ok_or_else(|| unknown(id))?;
        if record.status != Status::Voting || tokio::time::Instant::now() >= deadline {
            return describe_all(&api, vec![(id, record)])
                .await?
                .pop()
                .map(Json)
                .ok_or_else(|| unknown(id));
        }
        let _waiter = api.waiter()?;
        if let Ok(Err(_)) = tokio::time::timeout_at(deadline, api.last_event.changed()).await {
            return Err(Unavailable::Stopping.into());
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Page {
    status: Option<VoteStatus>,
    /// The `next` of the page before.
    after: Option<String>,
    /// From 1 to 10000; 100 by default.
    limit: Option<usize>,
}

/// Lists votes in the order of their ids.
#[utoipa::path(get, path = "/v1/votes", params(Page), responses((status = 200, description = "A page", body = VotePage)))]
pub async fn list(
    State(api): State<Api>,
    query: Result<Query<Page>, QueryRejection>,
) -> ApiResult<Json<VotePage>> {
    let Query(Page { status, after, limit }) = query?;
    let after = after.as_deref().map(parse_id).transpose().map_err(ApiError::bad_request)?;
    let limit = limit.unwrap_or(100);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(ApiError::bad_request(format!("limit must be from 1 to {MAX_PAGE}")));
    }
    let status = status.map(|status| match status {
        VoteStatus::Voting => Status::Voting,
        VoteStatus::Final => Status::Final,
        VoteStatus::Undecided => Status::Undecided,
    });
    let mut stored = api.store.votes(status, after, limit + 1)?;
    let next = (stored.len() > limit).then(|| stored[limit - 1].0.to_string());
    stored.truncate(limit);
    Ok(Json(VotePage { votes: describe_all(&api, stored).await?, next }))
}

/// Shows the last 64 rounds of one of the 64 most recent votes. Empty for any other vote.
#[utoipa::path(get, path = "/v1/votes/{id}/rounds", params(("id" = String, Path)), responses(
    (status = 200, description = "The rounds, oldest first", body = Vec<VoteRound>),
))]
pub async fn rounds(
    State(api): State<Api>,
    id: Result<Path<String>, PathRejection>,
) -> ApiResult<Json<Vec<VoteRound>>> {
    let id = parse_id(&id?).map_err(ApiError::bad_request)?;
    let answer = |(id, said): (fpc_proto::NodeId, Option<_>)| PeerAnswer {
        id: id.to_string(),
        opinion: said.map(api_opinion),
    };
    let describe = |point: TracePoint| VoteRound {
        round: point.round,
        eta: point.eta,
        threshold: point.threshold.into(),
        counted: RoundOutcome::of(point.step) == RoundOutcome::Counted,
        opinion: api_opinion(point.before),
        lock: point.lock.map(api_opinion),
        next_opinion: api_opinion(point.after),
        answers: point.peers.into_iter().map(answer).collect(),
    };
    Ok(Json(
        api.control
            .ask(|answer| Command::Trace(id, answer))
            .await?
            .into_iter()
            .map(describe)
            .collect(),
    ))
}
