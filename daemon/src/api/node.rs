//! The routes about the node itself, its peers and the mana table.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, Request, State, rejection::QueryRejection},
    http::header,
    response::IntoResponse,
};
use fpc_client::{Blacklisted, ManaRow, Peer, Problem, Status};
use fpc_proto::{NodeId, mana::MAX_HOLDERS, statement::Proof};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Api, ApiError, ApiResult, access::header_text};
use crate::{
    control::Command,
    files::mana::{self, MAX_MANA_BYTES},
};

/// The largest table, with a third field on each row.
const MAX_MANA_VALUES: usize = 4 * MAX_HOLDERS + 2;
pub const MAX_PEERS: usize = 10_000;

/// Shows the round, the beacon and the node's health.
#[utoipa::path(get, path = "/v1/status", responses((status = 200, description = "The status", body = Status)))]
pub async fn status(State(api): State<Api>) -> ApiResult<Json<Status>> {
    Ok(Json(api.control.ask(Command::Status).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Limit {
    /// Up to 10000; 1000 by default.
    limit: Option<usize>,
}

/// Lists the other holders by falling mana, then connected nodes without mana.
#[utoipa::path(get, path = "/v1/peers", params(Limit), responses((status = 200, description = "The peers", body = Vec<Peer>)))]
pub async fn peers(
    State(api): State<Api>,
    query: Result<Query<Limit>, QueryRejection>,
) -> ApiResult<Json<Vec<Peer>>> {
    let limit = query?.limit.unwrap_or(1000);
    if limit > MAX_PEERS {
        return Err(ApiError::bad_request(format!("limit must be at most {MAX_PEERS}")));
    }
    Ok(Json(api.control.ask(|answer| Command::Peers(limit, answer)).await?))
}

/// Lists the nodes that are proven berserk.
#[utoipa::path(get, path = "/v1/blacklist", responses((status = 200, description = "The blacklist", body = Vec<Blacklisted>)))]
pub async fn blacklist(api: State<Api>) -> ApiResult<Json<Vec<Blacklisted>>> {
    let describe = |proof: &Arc<Proof>| Blacklisted {
        id: proof.id.to_string(),
        round: proof.round,
        vote: proof.vote.to_string(),
    };
    Ok(Json(proofs(api).await?.iter().map(describe).collect()))
}

/// Lists the proof against each of them, for `fpcd proof verify`.
#[utoipa::path(get, path = "/v1/proofs", responses((status = 200, description = "The proofs", body = Vec<Object>)))]
pub async fn proofs(State(api): State<Api>) -> ApiResult<Json<Vec<Arc<Proof>>>> {
    Ok(Json(api.control.ask(Command::Proofs).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Form {
    /// Show the table that quorums count by, and not the one that this node was last given.
    in_force: Option<bool>,
    /// Give each weight as text, since jq 1.6 and JavaScript round numbers past 2^53.
    exact: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct ExactRow {
    node: String,
    mana: String,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Rows {
    Numbers(Vec<ManaRow>),
    Texts(Vec<ExactRow>),
}

/// Shows a mana table, by rank.
#[utoipa::path(get, path = "/v1/mana", params(Form), responses((status = 200, description = "The table", body = Rows)))]
pub async fn mana(
    State(api): State<Api>,
    query: Result<Query<Form>, QueryRejection>,
) -> ApiResult<Json<Rows>> {
    let Query(Form { in_force, exact }) = query?;
    let [given, counted] = api.control.ask(Command::Mana).await?;
    let table = if in_force == Some(true) { counted } else { given };
    let as_text =
        |(node, mana): (NodeId, u64)| ExactRow { node: node.to_string(), mana: mana.to_string() };
    Ok(Json(match exact {
        Some(true) => Rows::Texts(table.rows().map(as_text).collect()),
        _ => Rows::Numbers(mana::to_rows(&table)),
    }))
}

#[derive(Serialize, ToSchema)]
pub struct Replaced {
    holders: usize,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Replaces {
    /// Replace only this epoch's table. If another amendment ends the epoch, the node forgets this one.
    epoch: Option<u64>,
}

/// Gives the node a mana table. Under the certified rules, quorums count by it once a quorum has put it.
#[utoipa::path(put, path = "/v1/mana", params(Replaces),
    request_body(content((Rows = "application/json"), (String = "text/csv"))),
    responses((status = 200, description = "The table is on disk", body = Replaced), (status = 409, description = "The node is in another epoch", body = Problem)),
)]
pub async fn set_mana(
    State(api): State<Api>,
    query: Result<Query<Replaces>, QueryRejection>,
    request: Request,
) -> ApiResult<Json<Replaced>> {
    let epoch = query?.epoch;
    let parse =
        |body: &str| mana::parse(body).map_err(|error| ApiError::bad_request(format!("{error:#}")));
    let is_json = header_text(&request, header::CONTENT_TYPE).is_some_and(|it| it.contains("json"));
    let upload = api
        .upload(
            request,
            (&["application/json", "text/csv"], MAX_MANA_BYTES as usize, MAX_MANA_VALUES),
            parse,
        )
        .await?;
    let known = api.control.ask(Command::Mana).await?;
    if let Some(node) =
        known.iter().filter(|_| is_json).find_map(|old| mana::find_rounded(&upload.value, old))
    {
        return Err(ApiError::bad_request(format!(
            "the mana of {node} looks rounded by a tool that holds numbers as doubles; begin from /v1/mana?exact=true, or if it is right, put the table as text/csv"
        )));
    }
    let holders = upload.value.ids().len();
    api.control.ask(|waiter| Command::SetMana(Arc::new(upload.value), epoch, waiter)).await??;
    Ok(Json(Replaced { holders }))
}

/// Shows the Prometheus metrics.
#[utoipa::path(get, path = "/metrics", responses(
    (status = 200, description = "The metrics", body = String, content_type = "application/openmetrics-text"),
))]
pub async fn metrics(State(api): State<Api>) -> ApiResult<impl IntoResponse> {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let stalled = "# TYPE fpcd_ready gauge\nfpcd_ready 0\n# TYPE fpcd_not_ready gauge\nfpcd_not_ready{cause=\"disk\"} 1\n# EOF\n";
    let text = match api.unless_stuck(api.control.ask(Command::Metrics)).await {
        Ok(text) => text?,
        Err(_) if api.store.stall().is_some() => stalled.into(),
        Err(why) => return Err(ApiError::busy(why)),
    };
    Ok(([(header::CONTENT_TYPE, kind)], text))
}
