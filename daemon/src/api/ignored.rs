//! Names the query parameters that a route has ignored.
//!
//! Refusing them would break clients that work today, and silence hides a mistyped filter. So a
//! header names them, and so does a field of an answer that is an object.

use std::collections::BTreeSet;

use axum::{
    body::{Body, Bytes},
    extract::{Query, Request},
    http::{HeaderValue, header},
    middleware::Next,
    response::Response,
};
use futures::{StreamExt, stream};
use serde_json::Value;

use super::{ApiResult, events::PAGE_PARAMETERS, openapi};

const HEADER: &str = "fpcd-ignored-parameters";
const MAX_NAMED: usize = 16;
const MAX_NAME_CHARS: usize = 64;
/// A further field would make these invalid.
const FIXED_DOCUMENTS: [&str; 3] =
    ["/v1/votes/{id}/certificate", "/v1/votes/{id}/inclusion", "/openapi.json"];

fn fits(template: &str, path: &str) -> bool {
    let mut parts = template.split('/').zip(path.split('/'));
    template.matches('/').count() == path.matches('/').count()
        && parts.all(|(wanted, part)| wanted == part || wanted.starts_with('{'))
}

/// The OpenAPI document is the one list of what each route takes.
fn takes(method: &str, path: &str, name: &str) -> bool {
    let mut routes = openapi::DOCUMENT["paths"].as_object().into_iter().flatten();
    let route = routes.find(|(template, _)| fits(template, path));
    let parameters = route.and_then(|(_, route)| route[method]["parameters"].as_array());
    parameters.into_iter().flatten().any(|it| it["in"] == "query" && it["name"] == name)
}

/// A JSON answer is one chunk.
async fn add_field(body: Body, names: &BTreeSet<String>) -> ApiResult<Body> {
    let bytes = axum::body::to_bytes(body, usize::MAX).await.map_err(anyhow::Error::from)?;
    if !bytes.starts_with(b"{\"") {
        return Ok(bytes.into());
    }
    let start = format!("{{\"ignored_parameters\":{},", Value::from_iter(names.iter().cloned()));
    let chunks = stream::iter([Bytes::from(start), bytes.slice(1..)]);
    Ok(Body::from_stream(chunks.map(Ok::<_, std::convert::Infallible>)))
}

pub async fn name_them(request: Request, next: Next) -> ApiResult<Response> {
    let given = Query::<Vec<(String, String)>>::try_from_uri(request.uri());
    let Some(Query(given)) = given.ok().filter(|given| !given.is_empty()) else {
        return Ok(next.run(request).await);
    };
    let method = request.method().as_str().to_ascii_lowercase().replace("head", "get");
    let path = request.uri().path().to_owned();
    let (mut head, body) = next.run(request).await.into_parts();
    let is_of = |kind: &str| head.headers.get(header::CONTENT_TYPE).is_some_and(|it| it == kind);
    let (is_json, is_stream) = (is_of("application/json"), is_of("text/event-stream"));
    let is_ignored = |name: &&String| {
        !takes(&method, &path, name) || (is_stream && PAGE_PARAMETERS.contains(&name.as_str()))
    };
    let names = given.iter().map(|(name, _)| name).filter(is_ignored).take(MAX_NAMED);
    let names: BTreeSet<String> =
        names.map(|it| it.chars().take(MAX_NAME_CHARS).collect()).collect();
    if names.is_empty() {
        return Ok(Response::from_parts(head, body));
    }
    let escaped: Vec<_> = names.iter().map(|name| name.escape_default().to_string()).collect();
    head.headers.extend(
        HeaderValue::from_str(&escaped.join(", "))
            .map(|it| (header::HeaderName::from_static(HEADER), it)),
    );
    if !is_json || FIXED_DOCUMENTS.iter().any(|template| fits(template, &path)) {
        return Ok(Response::from_parts(head, body));
    }
    head.headers.remove(header::CONTENT_LENGTH);
    Ok(Response::from_parts(head, add_field(body, &names).await?))
}
