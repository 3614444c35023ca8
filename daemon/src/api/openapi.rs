use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{ApiResult, amendments, certificates, events, node, probes, votes};

#[derive(OpenApi)]
#[openapi(
    info(title = "fpcd", description = "Fast Probabilistic Consensus with weighted votes", license(name = "MIT")),
    paths(
        votes::submit, votes::list, votes::show, votes::rounds, events::stream, node::status, node::peers,
        certificates::show, certificates::contradictions, certificates::epochs,
        amendments::report, amendments::approve, amendments::withdraw,
        node::blacklist, node::proofs, node::mana, node::set_mana, probes::health, probes::readiness, node::metrics,
    ),
    security((), ("token" = [])),
)]
struct Document;

/// The generated document, with what holds for all routes: the token and the form of errors.
pub async fn document() -> ApiResult<Json<Value>> {
    let mut document = serde_json::to_value(Document::openapi()).map_err(anyhow::Error::from)?;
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
    Ok(Json(document))
}
