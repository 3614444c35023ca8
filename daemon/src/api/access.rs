//! Who may use the API.

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering},
};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::Response,
};

use super::{Api, ApiError, ApiResult, dashboard, server::Activity};

const RESPONSE_HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
    // Or nginx holds the event stream back.
    ("x-accel-buffering", "no"),
];

/// As hashes, which compare in constant time.
#[derive(Debug, Clone, Copy)]
pub struct Tokens {
    /// Without it the API is open.
    pub full: Option<blake3::Hash>,
    pub read_only: Option<blake3::Hash>,
}

pub fn header_text(request: &Request, name: impl header::AsHeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or("?"))
}

fn is_loopback_host(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        !host.contains('@')
            && (name.eq_ignore_ascii_case("localhost")
                || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()))
    })
}

/// Keeps another site's page, open in a browser on this machine, from using the API.
pub async fn refuse_other_sites(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let forbidden = |message| Err(ApiError::new(StatusCode::FORBIDDEN, message));
    let host = header_text(&request, header::HOST).unwrap_or_default();
    // A site can point its own name at loopback. With a token, that gains it nothing.
    if api.tokens.borrow().full.is_none() && !is_loopback_host(host) {
        return forbidden("without a token, the Host must be localhost or a loopback address");
    }
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host))
    };
    // These hold no data, and a link from elsewhere must work.
    let is_dashboard = request.method() == Method::GET && dashboard::has(request.uri().path());
    // A proxy may have changed the Host. No page can set this header, so it outranks the Origin.
    let is_allowed = match header_text(&request, "sec-fetch-site") {
        Some("same-origin") => true,
        Some("cross-site" | "same-site") => false,
        _ => header_text(&request, header::ORIGIN).is_none_or(is_own),
    };
    if !is_allowed && !is_dashboard {
        return forbidden(
            "requests from another site's page are refused; a proxy must pass the Host header on",
        );
    }
    let mut response = next.run(request).await;
    for (name, value) in RESPONSE_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    Ok(response)
}

pub async fn require_token(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let given = header_text(&request, header::AUTHORIZATION)
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| blake3::hash(token.trim().as_bytes()));
    let Tokens { full, read_only } = *api.tokens.borrow();
    if full.is_some() && given != full {
        if given.is_none() || given != read_only {
            let message = "a valid token is needed: send `Authorization: Bearer TOKEN`";
            return Err(ApiError::new(StatusCode::UNAUTHORIZED, message));
        } else if !request.method().is_safe() {
            return Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "this token only reads; use that of token_file",
            ));
        }
    }
    if let Some(connection) = request.extensions().get::<Arc<Activity>>() {
        connection.is_trusted.store(true, Ordering::Relaxed);
    }
    Ok(next.run(request).await)
}
