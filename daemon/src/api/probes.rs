//! The routes that need no token. However many call them, they take one place in the engine's queue.

use std::time::{Duration, Instant};

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use fpc_client::Status;
use serde::Serialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;

use super::{Api, ApiError, ApiResult, error::RETRY_AFTER};

const FRESH_FOR: Duration = Duration::from_millis(20);

const ANSWER_WITHIN: Duration = Duration::from_secs(10);

pub(super) type LastProbe = Mutex<Option<(Instant, Status)>>;

impl Api {
    async fn probe(&self) -> ApiResult<Status> {
        let stuck = |_| {
            ApiError::busy("the node's loop does not answer; its disk or processor may be stuck")
        };
        tokio::time::timeout(ANSWER_WITHIN, self.fresh_status()).await.map_err(stuck)?
    }

    async fn fresh_status(&self) -> ApiResult<Status> {
        let mut last = self.last_probe.lock().await;
        if let Some((_, status)) = last.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
            return Ok(status.clone());
        }
        let status = self.control.probe().await?;
        Ok(last.insert((Instant::now(), status)).1.clone())
    }
}

#[derive(Serialize, ToSchema)]
pub struct Health {
    alive: bool,
}

/// Answers if the engine's loop is running. Needs no token.
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "Alive", body = Health)))]
pub async fn health(State(api): State<Api>) -> ApiResult<Json<Health>> {
    api.probe().await.map(|_| Json(Health { alive: true }))
}

#[derive(Serialize, ToSchema)]
pub struct Readiness {
    ready: bool,
    reasons: Vec<String>,
    /// The reasons as one text, as in every other error.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// Says whether votes can become final. Needs no token.
#[utoipa::path(get, path = "/readyz", security(()), responses(
    (status = 200, description = "They can", body = Readiness),
    (status = 503, description = "They cannot", body = Readiness),
))]
pub async fn readiness(State(api): State<Api>) -> ApiResult<Response> {
    let Status { ready, reasons, .. } = api.probe().await?;
    let body = Json(Readiness { ready, error: (!ready).then(|| reasons.join("; ")), reasons });
    Ok(if ready {
        body.into_response()
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, RETRY_AFTER)], body)
            .into_response()
    })
}
