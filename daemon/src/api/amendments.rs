//! The route by which an operator approves new terms.

use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use fpc_client::Problem;

use super::{Api, ApiError, ApiResult};
use crate::{
    control::{Answer, Command},
    governance::{Change, Report},
};

/// Above a change that names the largest committee.
const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_BODY_VALUES: usize = 4096;

impl Api {
    async fn govern(
        &self,
        command: impl FnOnce(Answer<anyhow::Result<Report>>) -> Command,
    ) -> ApiResult<Json<Report>> {
        let report = self.control.ask(command).await?;
        report.map(Json).map_err(|error| ApiError::new(StatusCode::CONFLICT, format!("{error:#}")))
    }
}

/// Shows the network's terms, and who has approved which change of them.
#[utoipa::path(get, path = "/v1/amendment", responses((status = 200, description = "The terms and the proposals", body = Report)))]
pub async fn report(State(api): State<Api>) -> ApiResult<Json<Report>> {
    Ok(Json(api.control.ask(Command::Amendment).await?))
}

/// Approves a change of the terms, in place of any earlier one. The keys are the flags of `fpcd amend`.
#[utoipa::path(put, path = "/v1/amendment", request_body = Change, responses(
    (status = 200, description = "The approval is on disk", body = Report),
    (status = 409, description = "The change does not fit the present terms", body = Problem),
))]
pub async fn approve(State(api): State<Api>, request: Request) -> ApiResult<Json<Report>> {
    let parse = |body: &str| {
        let object: serde_json::Map<_, _> =
            serde_json::from_str(body).map_err(ApiError::bad_request)?;
        serde_json::from_value(object.into()).map_err(ApiError::bad_request)
    };
    let upload = api
        .upload(request, (&["application/json"], MAX_BODY_BYTES, MAX_BODY_VALUES), parse)
        .await?;
    api.govern(|answer| Command::Approve(Some(upload.value), answer)).await
}

/// Takes this node's approval back. An amendment that a quorum has locked on still passes.
#[utoipa::path(delete, path = "/v1/amendment", responses(
    (status = 200, description = "It has none now", body = Report),
    (status = 409, description = "It has signed a move to the certified rules", body = Problem),
))]
pub async fn withdraw(State(api): State<Api>) -> ApiResult<Json<Report>> {
    api.govern(|answer| Command::Approve(None, answer)).await
}

/// Makes this node like the table and the terms that it holds back, though the network may halt under them.
#[utoipa::path(post, path = "/v1/amendment/override", responses(
    (status = 200, description = "It likes them, until it is restarted", body = Report),
    (status = 409, description = "It holds nothing back", body = Problem),
))]
pub async fn override_checks(State(api): State<Api>) -> ApiResult<Json<Report>> {
    api.govern(Command::Override).await
}
