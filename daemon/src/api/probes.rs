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
const LOOK_EVERY: Duration = Duration::from_millis(500);
const ANSWER_WITHIN: Duration = Duration::from_secs(10);

pub(super) type LastProbe = Mutex<Option<(Instant, Status)>>;

impl Api {
    /// Waits for the engine, unless that is waiting for a stalled disk. The error says which it is.
    pub(super) async fn unless_stuck<T>(
        &self,
        answer: impl Future<Output = T>,
    ) -> Result<T, String> {
        let (mut answer, began) = (std::pin::pin!(answer), Instant::now());
        loop {
            if let Ok(answer) = tokio::time::timeout(LOOK_EVERY, &mut answer).await {
                return Ok(answer);
            } else if let Some(stall) = self.store.stall() {
                return Err(stall);
            } else if began.elapsed() > ANSWER_WITHIN {
                return Err(
                    "the node's loop does not answer; its disk or processor may be stuck".into()
                );
            }
        }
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
    let status = api.unless_stuck(api.fresh_status()).await.map_err(ApiError::busy)?;
    status.map(|_| Json(Health { alive: true }))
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
    let (ready, reasons) = match api.unless_stuck(api.fresh_status()).await {
        Ok(status) => status.map(|it| (it.ready, it.reasons))?,
        Err(why) => (false, vec![why]),
    };
    let body = Json(Readiness { ready, error: (!ready).then(|| reasons.join("; ")), reasons });
    Ok(if ready {
        body.into_response()
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, RETRY_AFTER)], body)
            .into_response()
    })
}
