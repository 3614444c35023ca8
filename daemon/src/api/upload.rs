//! Reads request bodies within limits of type, size, time and total memory.

use std::time::Duration;

use axum::{
    extract::Request,
    http::{StatusCode, header},
};
use futures::StreamExt;
use tokio::sync::OwnedSemaphorePermit;

use super::{Api, ApiError, ApiResult, access::header_text};
use crate::files::text;

pub const MAX_BUFFERED_KIB: usize = 256 * 1024;
/// About what a small JSON value takes once it is parsed.
const VALUE_BYTES: usize = 32;
/// A body up to this size holds the API's thread for under a millisecond, so it needs no other.
const MAX_INLINE_BYTES: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// A parsed body. It counts toward the total until it is dropped.
pub struct Upload<T> {
    pub value: T,
    pub _permits: Vec<OwnedSemaphorePermit>,
}

impl Api {
    /// None of `types` may be one that a web form can send.
    pub(super) async fn upload<T: Send + 'static>(
        &self,
        request: Request,
        (types, max_bytes, max_values): (&[&str], usize, usize),
        parse: fn(&str) -> ApiResult<T>,
    ) -> ApiResult<Upload<T>> {
        let given = header_text(&request, header::CONTENT_TYPE).unwrap_or_default();
        let given = given.split(';').next().unwrap_or_default().trim();
        if !types.iter().any(|known| known.eq_ignore_ascii_case(given)) {
            let message = format!("the Content-Type must be {}", types.join(" or "));
            return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
        }
        let too_large = || {
            ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than {max_bytes} bytes"),
            )
        };
        if header_text(&request, header::CONTENT_LENGTH).and_then(|length| length.parse().ok())
            > Some(max_bytes)
        {
            return Err(too_large());
        }

        let (mut body, mut permits) = (Vec::new(), Vec::new());
        let mut chunks = request.into_body().into_data_stream();
        let read = async {
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|_| ApiError::bad_request("the body was cut short"))?;
                if body.len() + chunk.len() > max_bytes {
                    return Err(too_large());
                }
                let permit = self
                    .upload_kib
                    .clone()
                    .try_acquire_many_owned(chunk.len().div_ceil(1024) as u32);
                permits.push(permit.map_err(|_| ApiError::busy("too many uploads at once"))?);
                body.extend_from_slice(&chunk);
            }
            Ok(())
        };
        let late = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body took too long");
        tokio::time::timeout(BODY_TIMEOUT, read).await.map_err(late)??;

        // One at a time, since parsing takes a multiple of the body. A client that hangs up does not end it.
        let turn = self.parser.clone().lock_owned().await;
        let budget = self.upload_kib.clone();
        let is_small = body.len() <= MAX_INLINE_BYTES;
        let parse = move || {
            let (_turn, content) = (turn, text::decode(&body).map_err(ApiError::bad_request)?);
            drop(body);
            let values = if content.trim_start().starts_with(['[', '{']) {
                text::json_values_at_most(&content)
            } else {
                0
            };
            if values > max_values {
                let message = format!("the body has more than {max_values} values; split it");
                return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
            }
            let permit = budget.try_acquire_many_owned((values * VALUE_BYTES / 1024) as u32);
            permits.push(permit.map_err(|_| ApiError::busy("too many uploads at once"))?);
            Ok(Upload { value: parse(&content)?, _permits: permits })
        };
        if is_small {
            return parse();
        }
        tokio::task::spawn_blocking(parse).await.map_err(anyhow::Error::from)?
    }
}
