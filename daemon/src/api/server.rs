use std::{
    collections::VecDeque,
    net::{SocketAddr, TcpListener},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use hyper::{
    body::Incoming,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::task::JoinHandle;

use super::Api;

pub const MAX_CONNECTIONS: usize = 2048;
/// Also closes an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_HEADER_BYTES: usize = 64 * 1024;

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

/// Set on a connection once one of its requests has passed the token check.
#[derive(Clone, Default)]
pub struct Trusted(pub Arc<AtomicBool>);

async fn accept(listener: tokio::net::TcpListener, api: Api) {
    let (max_connections, router) = (api.max_connections, TowerToHyperService::new(api.router()));
    let mut connections = VecDeque::<(JoinHandle<_>, Trusted)>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|(task, _)| !task.is_finished());
        if connections.len() >= max_connections {
            // Idle sockets of someone without the token must not lock the ledger out.
            let stranger =
                connections.iter().position(|(_, trusted)| !trusted.0.load(Ordering::Relaxed));
            let Some((task, _)) = stranger.and_then(|oldest| connections.remove(oldest)) else {
                continue;
            };
            task.abort();
        }
        _ = stream.set_nodelay(true);
        let (router, trusted) = (router.clone(), Trusted::default());
        let mark = trusted.clone();
        let service = service_fn(move |mut request: hyper::Request<Incoming>| {
            request.extensions_mut().insert(mark.clone());
            router.call(request)
        });
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.push_back((tokio::spawn(connection), trusted));
    }
}
