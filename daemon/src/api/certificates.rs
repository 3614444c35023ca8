//! The routes that prove decisions.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::StatusCode,
};
use fpc_client::{ManaRow, Problem};
use fpc_proto::{
    VoteId,
    mana::Electorate,
    statement::{Adoption, Certificate, Contradiction},
    votes::{self, Archive, Status},
    wire,
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    Api, ApiError, ApiResult,
    votes::{parse_id, unknown},
};
use crate::{control::Command, files::mana, store::StoreArchive};

/// An answer ends with the amendment that takes it past about this, as JSON.
const EPOCHS_PAGE_BYTES: usize = 8 << 20;

/// Below the time after which `fpc-client` gives up.
const RECERTIFY_WITHIN: Duration = Duration::from_secs(30);

impl Api {
    /// For a winner that came with a checkpoint, or was pruned.
    async fn recertify(&self, id: VoteId) -> ApiResult<Certificate> {
        let _waiter = self.waiter()?;
        let fresh = tokio::time::timeout(
            RECERTIFY_WITHIN,
            self.control.ask(|it| Command::Recertify(id, it)),
        )
        .await;
        let why = format!(
            "this node has no signatures on vote {id}, and no quorum has signed it again; /v1/votes/{id}/inclusion needs none"
        );
        Ok(Arc::unwrap_or_clone(fresh.map_err(|_| ApiError::busy(why))??))
    }

    async fn founders(&self) -> ApiResult<Electorate> {
        let why = "only the certified rules have certificates and epochs, and this network has older ones";
        self.control
            .ask(Command::Founders)
            .await?
            .ok_or_else(|| ApiError::new(StatusCode::CONFLICT, why))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FirstEpoch {
    /// Begin with the amendment that ends this epoch; 0 by default.
    from: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct Epochs {
    version: u64,
    /// The table of epoch 0, in the first page.
    founders: Option<Vec<ManaRow>>,
    /// Its weights again as text, if one is past 2^53, where jq 1.6 and JavaScript round numbers.
    #[serde(skip_serializing_if = "Option::is_none")]
    exact_mana: Option<Vec<String>>,
    /// Beside it, if the network began under the older rules: the signatures that chose that table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    adoption: Option<Adoption>,
    /// The certificate that ends each epoch. Its spends hold the next table.
    #[schema(value_type = Vec<Object>)]
    amendments: Vec<Arc<Certificate>>,
    /// The `from` of the next page, if there is one.
    next: Option<u64>,
}

/// Lists the changes of the mana table since the genesis, with their certificates.
#[utoipa::path(get, path = "/v1/epochs", params(FirstEpoch), responses(
    (status = 200, description = "A page", body = Epochs),
    (status = 409, description = "The network's rules have no epochs", body = Problem),
))]
pub async fn epochs(
    State(api): State<Api>,
    query: Result<Query<FirstEpoch>, QueryRejection>,
) -> ApiResult<Json<Epochs>> {
    let (from, founders) = (query?.from.unwrap_or(0), api.founders().await?);
    let adoption = if from == 0 { api.control.ask(Command::Adoption).await? } else { None };
    let read = move || {
        let weights = || founders.table().rows().map(|(_, mana)| mana);
        let is_at_risk = from == 0 && !weights().all(mana::survives_doubles);
        let mut page = Epochs {
            exact_mana: is_at_risk.then(|| weights().map(|mana| mana.to_string()).collect()),
            version: 1,
            adoption,
            founders: (from == 0).then(|| mana::to_rows(founders.table())),
            amendments: Vec::new(),
            next: None,
        };
        let mut bytes = 0;
        for ended in from..u64::MAX {
            // One snapshot each, or the store's writer would wait for the whole page.
            let archive = StoreArchive::new(&api.store);
            let amendment = archive.amendment(ended);
            archive.finish()?;
            page.next = amendment.as_ref().filter(|_| bytes > EPOCHS_PAGE_BYTES).map(|_| ended);
            let Some(amendment) = amendment.filter(|_| page.next.is_none()) else { break };
            bytes += 2 * wire::encode(&amendment).len();
            page.amendments.push(amendment);
        }
        anyhow::Ok(page)
    };
    Ok(Json(Api::off_thread(read).await?))
}

/// Shows the certificate of a final vote, for `fpcd certificate verify`.
#[utoipa::path(get, path = "/v1/votes/{id}/certificate", params(("id" = String, Path)), responses(
    (status = 200, description = "The certificate", body = Object),
    (status = 404, description = "Not submitted here, or expired", body = Problem),
    (status = 409, description = "The vote is not final or has lost with a parent, or the network's rules have no certificates", body = Problem),
    (status = 410, description = "The vote lost to one that has no certificate", body = Problem),
))]
pub async fn show(
    State(api): State<Api>,
    id: Result<Path<String>, PathRejection>,
) -> ApiResult<Json<Certificate>> {
    let id = parse_id(&id?).map_err(ApiError::bad_request)?;
    let store = api.store.clone();
    let record = Api::off_thread(move || store.vote(&id)).await?;
    let record = record.ok_or_else(|| unknown(id))?;
    let electorate = api.founders().await?;
    if record.status != Status::Final {
        return Err(ApiError::new(
            StatusCode::CONFLICT,
            "the vote is not final, so it has no certificate yet",
        ));
    }
    if let Some(parent) = record.lost_parent() {
        let why =
            format!("it has lost with its parent {parent}, and has no certificate of its own");
        return Err(ApiError::new(StatusCode::CONFLICT, why));
    } else if record.certified.is_none() {
        let why = "it was decided under the older rules, and no quorum has confirmed it so far";
        return Err(ApiError::new(StatusCode::CONFLICT, why));
    }
    let (store, winner) = (api.store.clone(), record.lost_to().unwrap_or(id));
    let cut = move || {
        let archive = StoreArchive::new(&store);
        let certificate = votes::certificate(id, &electorate, &archive);
        let is_logged = archive.log().position(&winner).is_some();
        archive.finish().map(|()| (certificate, is_logged))
    };
    let certificate = match Api::off_thread(cut).await? {
        (None, true) => {
            let fresh = api.recertify(winner).await?;
            Some(if winner == id { fresh } else { fresh.against(id, record.named_spends()) })
        }
        (certificate, _) => certificate,
    };
    let certificate = certificate.ok_or_else(|| {
        ApiError::new(
            StatusCode::GONE,
            "its winner was decided under the older rules, and has no certificate",
        )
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
