//! The route by which an operator approves new terms.

use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use fpc_client::Problem;

use super::{Api, ApiError, ApiResult};
use crate::{
    control::Command,
    governance::{Change, Report},
};

/// Above a change that names the largest committee.
const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_BODY_VALUES: usize = 4096;

impl Api {
    async fn approve(&self, change: Option<Box<Change>>) -> ApiResult<Json<Report>> {
        let report = self.control.ask(|answer| Command::Approve(change, answer)).await?;
        report.map(Json).map_err(|error| ApiError::new(StatusCode::CONFLICT, format!("{error:#}")))
    }
}

/// Shows the network's terms, and who has approved which change of them.
#[utoipa::path(get, path = "/v1/amendment", responses((status = 200, description = "The terms and the proposals", body = Report)))]
pub async fn report(State(api): State<Api>) -> ApiResult<Json<Report>> {
    Ok(Json(api.control.ask(Command::Amendment).await?))
}

/// Approves a change of the terms, in place of any earlier one. The keys are the flags of `fpcd amend`.
#[utoipa::path(put, path = "/v1/amendment", request_body = Object, responses(
    (status = 200, description = "The approval is on disk", body = Report),
    (status = 409, description = "The change does not fit the present terms", body = Problem),
))]
pub async fn approve(State(api): State<Api>, request: Request) -> ApiResult<Json<Report>> {
    let parse = |body: &str| {
        let object: serde_json::Map<_, _> =
            serde_json::from_str(body).map_err(ApiError::bad_request)?;
        serde_json::from_value(object.into())
            .map_err(|error| ApiError::new(StatusCode::CONFLICT, error))
    };
    let upload = api
        .upload(request, (&["application/json"], MAX_BODY_BYTES, MAX_BODY_VALUES), parse)
        .await?;
    api.approve(Some(upload.value)).await
}

/// Takes this node's approval back. An amendment that a quorum has locked on still passes.
#[utoipa::path(delete, path = "/v1/amendment", responses(
    (status = 200, description = "It has none now", body = Report),
    (status = 409, description = "It has signed a move to the certified rules", body = Problem),
))]
pub async fn withdraw(State(api): State<Api>) -> ApiResult<Json<Report>> {
    api.approve(None).await
}
