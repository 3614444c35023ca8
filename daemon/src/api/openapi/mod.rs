//! The OpenAPI document.

mod evidence;
mod limits;

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{
    amendments, certificates, events, feed, log, node, probes, spends, submit, testnet, votes,
};

#[derive(OpenApi)]
#[openapi(
    info(title = "fpcd", description = "Fast Probabilistic Consensus with weighted votes. A query parameter that a route does not take is named in the header Fpcd-Ignored-Parameters, and in the field ignored_parameters of an answer that is an object.", license(name = "MIT")),
    paths(
        submit::submit, votes::list, votes::show, votes::rounds, events::stream, node::status, node::peers,
        feed::page, log::page, log::checkpoint, log::inclusion, spends::show, testnet::show, testnet::submit,
        certificates::show, certificates::contradictions, certificates::epochs,
        amendments::report, amendments::approve, amendments::withdraw, amendments::override_checks,
        node::blacklist, node::proofs, node::mana, node::set_mana, probes::health, probes::readiness, node::metrics,
    ),
    security((), ("token" = [])),
)]
struct Document;

pub static DOCUMENT: LazyLock<Value> = LazyLock::new(build);

pub async fn document() -> Json<&'static Value> {
    Json(&DOCUMENT)
}

/// The generated document, with what holds for all routes: the token and the form of errors.
fn build() -> Value {
    let mut document = json!(Document::openapi());
    document["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer"}});
    let problem = json!({
        "description": "An error. 429 and 503 carry Retry-After",
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}},
    });
    let routes = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in routes.filter_map(Value::as_object_mut).flat_map(|route| route.values_mut()) {
        operation["responses"]["default"] = problem.clone();
    }
    // Two routes have a function of this name, and generators need distinct ones.
    document["paths"]["/v1/votes/{id}/certificate"]["get"]["operationId"] = "certificate".into();
    evidence::describe(&mut document);
    limits::describe(&mut document);
    document
}
