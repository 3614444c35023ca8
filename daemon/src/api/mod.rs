//! The HTTP API. It has a thread of its own, so that no request can make the node miss a round.

mod access;
mod amendments;
mod budget;
mod certificates;
mod dashboard;
mod describe;
mod error;
mod events;
mod feed;
mod ignored;
mod log;
mod node;
mod openapi;
mod probes;
mod server;
mod spends;
mod submit;
mod testnet;
mod upload;
mod votes;
mod waiting;

use std::{path::Path, sync::Arc};

use axum::{
    Router,
    http::StatusCode,
    middleware,
    routing::{get, post},
};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, watch};

use self::error::{ApiError, ApiResult};
pub use self::{
    access::Tokens,
    server::{bind, check_exposure, serve},
};
use crate::{control::Control, store::Store};

#[derive(Clone)]
pub struct Api {
    control: Control,
    store: Store,
    home: Arc<Path>,
    last_event: watch::Receiver<u64>,
    tokens: watch::Receiver<Tokens>,
    max_connections: usize,
    waiters: Arc<Semaphore>,
    upload_kib: Arc<Semaphore>,
    answers: budget::Budget,
    parser: Arc<Mutex<()>>,
    testnet_turn: Arc<Mutex<()>>,
    last_probe: Arc<probes::LastProbe>,
}

impl Api {
    pub fn new(
        control: Control,
        (store, home): (Store, &Path),
        last_event: watch::Receiver<u64>,
        tokens: watch::Receiver<Tokens>,
        open_files: usize,
    ) -> Self {
        // Clients must not take the descriptors that peers and the store need.
        let max_connections = server::MAX_CONNECTIONS.min(open_files / 2);
        Self {
            control,
            store,
            home: home.into(),
            last_event,
            tokens,
            max_connections,
            // Event streams and `wait`s leave connections free for everything else.
            waiters: Arc::new(Semaphore::new(max_connections * 3 / 4)),
            upload_kib: Arc::new(Semaphore::new(upload::MAX_BUFFERED_KIB)),
            answers: Default::default(),
            parser: Arc::default(),
            testnet_turn: Arc::default(),
            last_probe: Arc::default(),
        }
    }

    fn router(self) -> Router {
        let guarded = Router::new()
            .route("/v1/votes", get(votes::list).post(submit::submit))
            .route("/v1/votes/{id}", get(votes::show))
            .route("/v1/votes/{id}/rounds", get(votes::rounds))
            .route("/v1/votes/{id}/certificate", get(certificates::show))
            .route("/v1/votes/{id}/inclusion", get(log::inclusion))
            .route("/v1/log", get(log::page))
            .route("/v1/checkpoints/{number}", get(log::checkpoint))
            .route("/v1/contradictions", get(certificates::contradictions))
            .route("/v1/epochs", get(certificates::epochs))
            .route(
                "/v1/amendment",
                get(amendments::report).put(amendments::approve).delete(amendments::withdraw),
            )
            .route("/v1/amendment/override", post(amendments::override_checks))
            .route("/v1/events", get(events::stream))
            .route("/v1/feed", get(feed::page))
            .route("/v1/spends", get(spends::show))
            .route("/v1/testnet", get(testnet::show))
            .route("/v1/testnet/votes", post(testnet::submit))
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
            .route_layer(middleware::from_fn_with_state(
                self.answers.clone(),
                budget::bound_answers,
            ))
            .route_layer(middleware::from_fn(ignored::name_them))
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

    /// For every read of the store, since the disk may stall.
    async fn off_thread<T: Send + 'static>(
        read: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
    ) -> ApiResult<T> {
        Ok(tokio::task::spawn_blocking(read).await.map_err(anyhow::Error::from)??)
    }

    fn waiter(&self) -> ApiResult<OwnedSemaphorePermit> {
        (self.waiters.clone().try_acquire_owned()).map_err(|_| {
            ApiError::busy(format!("{} requests are waiting already", self.max_connections * 3 / 4))
        })
    }
}

fn api_opinion(opinion: fpc_proto::Opinion) -> fpc_client::Opinion {
    if opinion.is_like() { fpc_client::Opinion::Like } else { fpc_client::Opinion::Dislike }
}
