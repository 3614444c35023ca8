//! Who may use the API.

use std::{net::IpAddr, sync::atomic::Ordering};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::Response,
};

use super::{Api, ApiError, ApiResult, server::Trusted};

const RESPONSE_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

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
    if api.token.is_none() && !is_loopback_host(host) {
        return forbidden("without a token, the Host must be localhost or a loopback address");
    }
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(host))
    };
    let follows_link = request.method() == Method::GET && request.uri().path() == "/";
    let is_cross_site =
        matches!(header_text(&request, "sec-fetch-site"), Some("cross-site" | "same-site"));
    if !header_text(&request, header::ORIGIN).is_none_or(is_own) || (is_cross_site && !follows_link)
    {
        return forbidden("requests from another site's page are refused");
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
    if api.token.is_some() && given != api.token {
        let message = "a valid token is needed: send `Authorization: Bearer TOKEN`";
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, message));
    }
    if let Some(Trusted(connection)) = request.extensions().get() {
        connection.store(true, Ordering::Relaxed);
    }
    Ok(next.run(request).await)
}
