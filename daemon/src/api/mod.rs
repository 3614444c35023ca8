//! The HTTP API. It has a thread of its own, so that no request can make the node miss a round.

mod access;
mod certificates;
mod dashboard;
mod error;
mod events;
mod node;
mod openapi;
mod probes;
mod server;
mod upload;
mod votes;

use std::sync::Arc;

use axum::{Router, http::StatusCode, middleware, routing::get};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use self::error::{ApiError, ApiResult};
pub use self::server::{bind, serve};
use crate::{control::Control, store::Store};

/// Event streams and `wait`s together. It leaves connections free for everything else.
const MAX_WAITERS: usize = server::MAX_CONNECTIONS * 3 / 4;

#[derive(Clone)]
pub struct Api {
    control: Control,
    store: Store,
    last_event: watch::Receiver<u64>,
    /// As a hash, which compares in constant time.
    token: Option<blake3::Hash>,
    waiters: Arc<Semaphore>,
    upload_kib: Arc<Semaphore>,
    last_probe: Arc<probes::LastProbe>,
}

impl Api {
    pub fn new(
        control: Control,
        store: Store,
        last_event: watch::Receiver<u64>,
        token: Option<String>,
    ) -> Self {
        Self {
            control,
            store,
            last_event,
            token: token.map(|token| blake3::hash(token.as_bytes())),
            waiters: Arc::new(Semaphore::new(MAX_WAITERS)),
            upload_kib: Arc::new(Semaphore::new(upload::MAX_BUFFERED_KIB)),
            last_probe: Arc::default(),
        }
    }

    fn router(self) -> Router {
        let guarded = Router::new()
            .route("/v1/votes", get(votes::list).post(votes::submit))
            .route("/v1/votes/{id}", get(votes::show))
            .route("/v1/votes/{id}/rounds", get(votes::rounds))
            .route("/v1/votes/{id}/certificate", get(certificates::show))
            .route("/v1/contradictions", get(certificates::contradictions))
            .route("/v1/events", get(events::stream))
            .route("/v1/status", get(node::status))
            .route("/v1/peers", get(node::peers))
            .route("/v1/blacklist", get(node::blacklist))
            .route("/v1/proofs", get(node::proofs))
            .route("/v1/mana", get(node::mana).put(node::set_mana))
            .route("/metrics", get(node::metrics))
            .route_layer(middleware::from_fn_with_state(self.clone(), access::require_token));
        guarded
            .route("/healthz", get(probes::health))
            .route("/readyz", get(probes::readiness))
            .route("/openapi.json", get(openapi::document))
            .merge(dashboard::routes())
            .fallback(async || {
                ApiError::new(StatusCode::NOT_FOUND, "no such route; /openapi.json lists them")
            })
            .method_not_allowed_fallback(async || {
                ApiError::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "this route does not take that method",
                )
            })
            .layer(middleware::from_fn_with_state(self.clone(), access::refuse_other_sites))
            .with_state(self)
    }

    fn waiter(&self) -> ApiResult<OwnedSemaphorePermit> {
        (self.waiters.clone().try_acquire_owned())
            .map_err(|_| ApiError::busy(format!("{MAX_WAITERS} requests are waiting already")))
    }
}

fn api_opinion(opinion: fpc_proto::Opinion) -> fpc_client::Opinion {
    if opinion.is_like() { fpc_client::Opinion::Like } else { fpc_client::Opinion::Dislike }
}
