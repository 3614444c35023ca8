//! The routes that show votes.

use axum::{
    Json,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::StatusCode,
};
use fpc_client::{PeerAnswer, Problem, Vote, VotePage, VoteRound, VoteStatus};
use fpc_proto::{
    VoteId,
    engine::{RoundOutcome, TracePoint},
    votes::Status,
};
use serde::Deserialize;
use tokio::time::Instant;
use utoipa::IntoParams;

use super::{
    Api, ApiError, ApiResult, api_opinion,
    waiting::{Wait, patience},
};
use crate::{control::Command, files::text::quoted};

pub const MAX_PAGE: usize = 10_000;

pub(super) fn unknown(id: VoteId) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format!("vote {id} is unknown to this node"))
}

pub(super) fn parse_id(text: &str) -> Result<VoteId, String> {
    text.parse().map_err(|error| format!("bad vote id {}: {error}", quoted(text)))
}

pub fn page_size(limit: usize) -> ApiResult<usize> {
    let refusal = || ApiError::bad_request(format!("limit must be from 1 to {MAX_PAGE}"));
    Some(limit).filter(|limit| (1..=MAX_PAGE).contains(limit)).ok_or_else(refusal)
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
    let patience = patience(query?.wait)?;
    if !patience.is_zero() && api.first_open([id].into(), 0).await?.is_some() {
        let _waiter = api.waiter()?;
        api.until_ended(&[id], Instant::now() + patience).await?;
    }
    api.describe(vec![id]).await?.pop().map(Json).ok_or_else(|| unknown(id))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct VotesQuery {
    status: Option<VoteStatus>,
    /// Only the votes that have this spend.
    spends: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// From 1 to 10000; 100 by default.
    limit: Option<usize>,
}

/// Lists votes in the order of their ids.
#[utoipa::path(get, path = "/v1/votes", params(VotesQuery), responses((status = 200, description = "A page", body = VotePage)))]
pub async fn list(
    State(api): State<Api>,
    query: Result<Query<VotesQuery>, QueryRejection>,
) -> ApiResult<Json<VotePage>> {
    let Query(VotesQuery { status: wanted, spends, after, limit }) = query?;
    let after = after.as_deref().map(parse_id).transpose().map_err(ApiError::bad_request)?;
    let limit = page_size(limit.unwrap_or(100))?;
    let status = wanted.map(|status| match status {
        VoteStatus::Voting => Status::Voting,
        VoteStatus::Final => Status::Final,
        VoteStatus::Undecided => Status::Undecided,
    });
    let mut ids = match spends {
        Some(spend) => api.spenders(&spend, (status, after, limit + 1)).await?.ids,
        None => {
            let store = api.store.clone();
            Api::off_thread(move || store.ids(status, after, limit + 1)).await?
        }
    };
    let next = (ids.len() > limit).then(|| ids[limit - 1].to_string());
    ids.truncate(limit);
    let mut votes = api.describe(ids).await?;
    // One may have ended meanwhile.
    votes.retain(|vote| wanted.is_none_or(|status| status == vote.status));
    Ok(Json(VotePage { votes, next }))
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
