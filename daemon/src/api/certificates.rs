//! The routes that prove decisions.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State, rejection::PathRejection},
    http::StatusCode,
};
use fpc_client::Problem;
use fpc_proto::{
    statement::{Certificate, Contradiction},
    votes::{self, Status},
};

use super::{
    Api, ApiError, ApiResult,
    votes::{parse_id, unknown},
};
use crate::{control::Command, store::StoreArchive};

/// Shows the certificate of a final vote, for `fpcd certificate verify`.
#[utoipa::path(get, path = "/v1/votes/{id}/certificate", params(("id" = String, Path)), responses(
    (status = 200, description = "The certificate", body = Object),
    (status = 404, description = "Not submitted here, or expired", body = Problem),
    (status = 409, description = "The vote is not final, or the network's rules have no certificates", body = Problem),
    (status = 410, description = "The vote lost to one that has expired", body = Problem),
))]
pub async fn show(
    State(api): State<Api>,
    id: Result<Path<String>, PathRejection>,
) -> ApiResult<Json<Certificate>> {
    let id = parse_id(&id?).map_err(ApiError::bad_request)?;
    let conflict = |why| ApiError::new(StatusCode::CONFLICT, why);
    let status = api.store.vote(&id)?.ok_or_else(|| unknown(id))?.status;
    let electorate = api.control.ask(Command::Electorate).await?;
    let electorate = electorate.ok_or_else(|| {
        conflict("only the certified rules have certificates, and this network has older ones")
    })?;
    if status != Status::Final {
        return Err(conflict("the vote is not final, so it has no certificate yet"));
    }
    let store = api.store.clone();
    let cut = move || {
        let archive = StoreArchive::new(&store);
        let certificate = votes::certificate(id, &electorate, &archive);
        archive.finish().map(|()| certificate)
    };
    let certificate = tokio::task::spawn_blocking(cut).await.map_err(anyhow::Error::from)??;
    let certificate = certificate.ok_or_else(|| {
        ApiError::new(StatusCode::GONE, "the statements behind this decision have expired")
    })?;
    Ok(Json(match certificate.lost_to {
        Some(_) => api.control.ask(|answer| Command::Issue(certificate.into(), answer)).await?,
        None => certificate,
    }))
}

/// Lists the pairs of valid certificates that contradict each other. It is empty unless a third of the mana has lied.
#[utoipa::path(get, path = "/v1/contradictions", responses((status = 200, description = "Each has `own` and `other`", body = Vec<Object>)))]
pub async fn contradictions(State(api): State<Api>) -> ApiResult<Json<Vec<Arc<Contradiction>>>> {
    Ok(Json(api.control.ask(Command::Contradictions).await?))
}
