//! One bound on the answers that wait in memory for clients to read them.
//!
//! A large answer or chunk holds its share until the socket has taken it. Small ones need none, so
//! clients that do not read cannot keep the others from their events.

use std::sync::Arc;

use axum::{
    body::{Body, Bytes, HttpBody},
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{ApiError, ApiResult};

const MAX_KIB: usize = 128 << 10;
pub const SMALL_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

impl Default for Budget {
    fn default() -> Self {
        Self(Semaphore::new(MAX_KIB).into())
    }
}

impl Budget {
    pub fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_many_owned(bytes.div_ceil(1024).min(MAX_KIB / 2) as u32).ok()
    }
}

struct Held<B, T> {
    bytes: B,
    _held: T,
}

impl<B: AsRef<[u8]>, T> AsRef<[u8]> for Held<B, T> {
    fn as_ref(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

/// `held` is dropped once the socket has taken the bytes, or the connection has closed.
pub fn holding(bytes: impl AsRef<[u8]> + Send + 'static, held: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Held { bytes, _held: held })
}

pub async fn bound_answers(
    State(budget): State<Budget>,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let (head, body) = next.run(request).await.into_parts();
    let Some(size) = body.size_hint().exact().filter(|size| *size > SMALL_BYTES as u64) else {
        return Ok(Response::from_parts(head, body));
    };
    let share = budget.take(size as usize).ok_or_else(|| {
        ApiError::busy("other clients have not read their answers yet; retry, or ask for less")
    })?;
    let bytes = axum::body::to_bytes(body, usize::MAX).await.map_err(anyhow::Error::from)?;
    Ok(Response::from_parts(head, Body::from(holding(bytes, share))))
}
