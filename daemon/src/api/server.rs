use std::{
    fmt::Display,
    net::{SocketAddr, TcpListener},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use axum::Router;
use futures::TryFutureExt;
use hyper::{
    body::{Body, Incoming},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinHandle,
};

use super::Api;
use crate::clock::uptime_ms;

pub const MAX_CONNECTIONS: usize = 2048;
/// Also closes an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_HEADER_BYTES: usize = 64 * 1024;
/// Of a body whose request was refused.
const MAX_DISCARDED_BYTES: u64 = 1 << 30;
const DISCARD_FOR: Duration = Duration::from_secs(30);
const WARN_EVERY_MS: u64 = 60_000;

pub fn check_exposure(address: SocketAddr, has_token: bool) -> Result<()> {
    ensure!(
        address.ip().is_loopback() || has_token,
        "the API would listen on {address}, beyond loopback, without a bearer token; put a secret in a file and set token_file"
    );
    Ok(())
}

pub fn bind(address: SocketAddr, has_token: bool) -> Result<TcpListener> {
    check_exposure(address, has_token)?;
    let listener = TcpListener::bind(address).with_context(|| {
        format!("the API cannot listen on {address}; free the port or change `api`")
    })?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Serves on a new thread, until the process ends.
pub fn serve(listener: TcpListener, api: Api) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(4)
        .build()?;
    let listener = {
        let _entered = runtime.enter();
        tokio::net::TcpListener::from_std(listener)?
    };
    std::thread::Builder::new()
        .name("api".into())
        .spawn(move || runtime.block_on(accept(listener, api)))?;
    Ok(())
}

/// What a connection has done, by which one is chosen to make room.
#[derive(Default)]
pub struct Activity {
    /// One of its requests has passed the token check.
    pub is_trusted: AtomicBool,
    /// The uptime of its last answer, or [`BUSY`] during a request or a stream.
    idle_since_ms: AtomicU64,
}

const BUSY: u64 = u64::MAX;

async fn serve_connection(mut stream: TcpStream, router: Router, activity: Arc<Activity>) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<Incoming>| {
        let activity = activity.clone();
        activity.idle_since_ms.store(BUSY, Relaxed);
        request.extensions_mut().insert(activity.clone());
        router.call(request).inspect_ok(move |response| {
            if response.body().size_hint().exact().is_some() {
                activity.idle_since_ms.store(uptime_ms(), Relaxed);
            }
        })
    });
    _ = stream.set_nodelay(true);
    _ = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    // To close with a body unread would reset the connection, and the client would lose the refusal.
    _ = stream.shutdown().await;
    let (mut unread, mut sink) = (stream.take(MAX_DISCARDED_BYTES), tokio::io::sink());
    _ = tokio::time::timeout(DISCARD_FOR, tokio::io::copy(&mut unread, &mut sink)).await;
}

async fn accept(listener: tokio::net::TcpListener, api: Api) {
    let (max_connections, router) = (api.max_connections, api.router());
    let (mut connections, mut next_warning_ms) = (Vec::<(JoinHandle<_>, Arc<Activity>)>::new(), 0);
    let mut warn = |why: &dyn Display| {
        if uptime_ms() >= next_warning_ms {
            next_warning_ms = uptime_ms() + WARN_EVERY_MS;
            tracing::warn!(
                "the API {why}; the limit on open files may be too low (ulimit -n, LimitNOFILE)"
            );
        }
    };
    loop {
        let accepted = listener.accept().await;
        let Ok((stream, _)) =
            accepted.inspect_err(|error| warn(&format_args!("cannot take a connection: {error}")))
        else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|(task, _)| !task.is_finished());
        if connections.len() >= max_connections {
            warn(&format_args!("has its {max_connections} connections, and closes idle ones"));
            // Those without the token go first, so that they cannot lock the ledger out.
            let rank = |(_, it): &(_, Arc<Activity>)| match it.is_trusted.load(Relaxed) {
                true => it.idle_since_ms.load(Relaxed),
                false => 0,
            };
            let Some((_, spare)) =
                connections.iter().map(rank).zip(0..).min().filter(|it| it.0 != BUSY)
            else {
                continue;
            };
            connections.remove(spare).0.abort();
        }
        let activity = Arc::<Activity>::default();
        connections.push((
            tokio::spawn(serve_connection(stream, router.clone(), activity.clone())),
            activity,
        ));
    }
}
