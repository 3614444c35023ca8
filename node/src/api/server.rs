use std::{
    net::{SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::sync::Semaphore;

use super::Api;

/// Further connections wait in the kernel's backlog.
pub const MAX_CONNECTIONS: usize = 2048;
/// Also closes an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_HEADER_BYTES: usize = 64 * 1024;

pub fn bind(address: SocketAddr, has_token: bool) -> Result<TcpListener> {
    ensure!(
        address.ip().is_loopback() || has_token,
        "the API would listen on {address}, beyond loopback, without a bearer token; put a secret in a file and set token_file"
    );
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
        .max_blocking_threads(2)
        .build()?;
    let listener = {
        let _entered = runtime.enter();
        tokio::net::TcpListener::from_std(listener)?
    };
    let accept = async move {
        let (router, slots) = (api.router(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                // Out of file descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            _ = stream.set_nodelay(true);
            let connection = hyper::server::conn::http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(MAX_HEADER_BYTES)
                .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
            tokio::spawn(async move { drop((connection.await, slot)) });
        }
    };
    std::thread::Builder::new().name("api".into()).spawn(move || runtime.block_on(accept))?;
    Ok(())
}
