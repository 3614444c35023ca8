//! The route that takes votes.

use std::collections::BTreeSet;

use axum::{
    Json,
    extract::{Query, Request, State, rejection::QueryRejection},
    http::StatusCode,
};
use fpc_client::{Accepted, NewVote, Opinion, Problem};
use fpc_proto::{
    parent_spend,
    votes::{Status, Submission},
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::{IntoParams, ToSchema};

use super::{
    Api, ApiError, ApiResult,
    spends::check_spend,
    votes::parse_id,
    waiting::{Wait, patience},
};
use crate::{control::Command, store::Found};

const MAX_BODY_BYTES: usize = 32 << 20;
/// Above all the spends that a node can hold open.
const MAX_BODY_VALUES: usize = 2_000_000;
pub const MAX_VOTES_PER_REQUEST: usize = 100_000;
pub const MAX_SPENDS_PER_VOTE: usize = 4096;
/// A notice costs a read for each vote, which a ledger's large batches should not pay.
const MAX_VOTES_WITH_NOTICES: usize = 8;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Correct {
    /// Let these spends replace other ones, unless a quorum has signed those.
    correct: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum OneOrMany {
    One(NewVote),
    Many(Vec<NewVote>),
}

fn submission(
    NewVote { id, opinion, mut spends, parents, invalid }: NewVote,
) -> Result<Submission, String> {
    let id = parse_id(&id)?;
    if invalid && opinion == Opinion::Like {
        return Err("an invalid vote must have the opinion dislike".into());
    } else if spends.len() > MAX_SPENDS_PER_VOTE {
        return Err(format!("it has more than {MAX_SPENDS_PER_VOTE} spends"));
    }
    spends.iter().try_for_each(|spend| check_spend(spend))?;
    if parents.len() > MAX_SPENDS_PER_VOTE {
        return Err(format!("it has more than {MAX_SPENDS_PER_VOTE} parents"));
    }
    for parent in &parents {
        let parent = parse_id(parent).map_err(|why| format!("in its parents: {why}"))?;
        if parent == id || parent.is_reserved() {
            return Err(format!("{parent} cannot be its parent"));
        }
        spends.push(parent_spend(id, parent));
    }
    let opinion = fpc_proto::Opinion::like_if(opinion == Opinion::Like);
    Ok(Submission { id, opinion, invalid, spends: spends.into(), corrects: false })
}

fn read_votes(body: &str) -> ApiResult<Vec<NewVote>> {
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
    Ok(votes)
}

fn submissions(votes: Vec<NewVote>) -> ApiResult<Vec<Submission>> {
    let parse = |(vote, number)| {
        submission(vote).map_err(|why| ApiError::bad_request(format!("vote {number}: {why}")))
    };
    votes.into_iter().zip(1..).map(parse).collect()
}

/// Checks votes that are passed on as they came.
pub fn parse_votes(body: &str) -> ApiResult<Vec<NewVote>> {
    let votes = read_votes(body)?;
    submissions(votes.clone()).map(|_| votes)
}

fn notice(given: &Submission, known: &[Found]) -> Option<String> {
    let Found { id, record, .. } = known.iter().find(|known| known.id == given.id)?;
    let (is_final, held) = (record.status == Status::Final, record.opinion);
    // The mark `invalid` is the one thing that a repeat can add.
    (held != given.opinion && (is_final || !given.invalid)).then(|| match is_final {
        true => format!("the opinion {} is ignored: vote {id} is already a final {held}", given.opinion),
        false => format!(
            "the opinion {} is ignored: this node already has vote {id}, as a {held}, and only voting changes that",
            given.opinion
        ),
    })
}

/// Submits votes, all or nothing. A repeat is harmless; it reopens a vote that is undecided.
#[utoipa::path(post, path = "/v1/votes", params(Wait, Correct), request_body = OneOrMany, responses(
    (status = 200, description = "The votes are on disk", body = Accepted),
    (status = 409, description = "A vote is known with other spends or parents, or the network has no parents yet", body = Problem),
    (status = 413, description = "The request could never fit; split it", body = Problem),
    (status = 429, description = "Too many open votes; see Retry-After", body = Problem),
))]
pub async fn submit(
    State(mut api): State<Api>,
    query: Result<Query<Wait>, QueryRejection>,
    correct: Result<Query<Correct>, QueryRejection>,
    request: Request,
) -> ApiResult<Json<Accepted>> {
    let (wait, corrects) = (query?.wait, correct?.correct == Some(true));
    let deadline = Instant::now() + patience(wait)?;
    // Taken first, so that a refusal stores nothing.
    let _waiter = wait.filter(|seconds| *seconds > 0.0).map(|_| api.waiter()).transpose()?;
    let limits = (&["application/json"][..], MAX_BODY_BYTES, MAX_BODY_VALUES);
    let mut upload = api.upload(request, limits, |body| submissions(read_votes(body)?)).await?;
    let mut given = std::mem::take(&mut upload.value);
    given.iter_mut().for_each(|vote| vote.corrects = corrects);
    let (accepted, mut ids): (_, Vec<_>) = (given.len(), given.iter().map(|it| it.id).collect());
    let known = match accepted {
        ..=MAX_VOTES_WITH_NOTICES if !corrects => api.find(ids.clone(), (0, true)).await?,
        _ => Vec::new(),
    };
    let notices = given.iter().filter_map(|given| notice(given, &known)).collect();
    api.control.ask(|waiter| Command::Submit(given, waiter)).await??;
    drop(upload);

    let mut votes = None;
    if wait.is_some() {
        let mut seen = BTreeSet::new();
        ids.retain(|id| seen.insert(*id));
        api.until_ended(&ids, deadline).await?;
        votes = Some(api.describe(ids).await?);
    }
    Ok(Json(Accepted { accepted, votes, notices }))
}
