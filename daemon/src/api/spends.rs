//! The route that says who got a coin.

use axum::{
    Json,
    extract::{Query, State, rejection::QueryRejection},
    http::StatusCode,
};
use fpc_client::{Problem, Spend};
use fpc_proto::{SpendId, VoteId, votes::Status};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Api, ApiError, ApiResult};
use crate::{files::text::quoted, store::Spenders};

pub const MAX_SPEND_BYTES: usize = 1024;
const MAX_LISTED: usize = 10_000;

pub fn check_spend(spend: &str) -> Result<(), String> {
    if spend.is_empty() || spend.len() > MAX_SPEND_BYTES {
        return Err(format!("each spend must have from 1 to {MAX_SPEND_BYTES} bytes"));
    } else if spend.contains(char::REPLACEMENT_CHARACTER) {
        // Here or in the ledger's encoder, different bytes became the same text: a false conflict.
        return Err("a spend is not UTF-8, or holds U+FFFD; write binary spends in hex".into());
    }
    Ok(())
}

impl Api {
    pub(super) async fn spenders(
        &self,
        spend: &str,
        (status, after, limit): (Option<Status>, Option<VoteId>, usize),
    ) -> ApiResult<Spenders> {
        check_spend(spend).map_err(ApiError::bad_request)?;
        let (store, spend) = (self.store.clone(), SpendId::of(spend));
        Self::off_thread(move || store.spenders(&spend, status, after, limit)).await
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Lookup {
    /// One entry of a vote's `spends`, URL-encoded.
    spend: String,
}

/// Shows the votes that have a spend, and which of them has won it.
#[utoipa::path(get, path = "/v1/spends", operation_id = "spend", params(Lookup), responses(
    (status = 200, description = "The spend", body = Spend),
    (status = 404, description = "No vote on this node has it", body = Problem),
))]
pub async fn show(
    State(api): State<Api>,
    query: Result<Query<Lookup>, QueryRejection>,
) -> ApiResult<Json<Spend>> {
    let Query(Lookup { spend }) = query?;
    let Spenders { winner, ids } = api.spenders(&spend, (None, None, MAX_LISTED + 1)).await?;
    if ids.is_empty() {
        let message = format!("no vote on this node spends {}", quoted(&spend));
        return Err(ApiError::new(StatusCode::NOT_FOUND, message));
    }
    let votes: Vec<_> = ids.iter().take(MAX_LISTED).map(VoteId::to_string).collect();
    let next = votes.last().filter(|_| ids.len() > MAX_LISTED).cloned();
    Ok(Json(Spend { spend, winner: winner.map(|id| id.to_string()), votes, next }))
}
