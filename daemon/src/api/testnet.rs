//! The routes by which the dashboard of a testnet's node reaches the whole testnet.

use axum::{
    Json,
    extract::{Query, Request, State, rejection::QueryRejection},
    http::StatusCode,
};
use fpc_client::Problem;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    Api, ApiError, ApiResult,
    submit::{OneOrMany, parse_votes},
};
use crate::testnet::{LISTING, Listing};

/// The body is copied for each node.
const MAX_BODY_BYTES: usize = 4 << 20;
const MAX_BODY_VALUES: usize = 100_000;

impl Api {
    /// Only `fpcd testnet` puts the file into a home.
    async fn listing(&self) -> ApiResult<Option<Listing>> {
        let home = self.home.clone();
        Self::off_thread(move || {
            home.join(LISTING).exists().then(|| Listing::read(&home)).transpose()
        })
        .await
    }
}

#[derive(Serialize, ToSchema)]
pub struct TestnetSize {
    /// 0 unless `fpcd testnet` made this node.
    honest_nodes: usize,
}

/// Says whether this node is part of a testnet.
#[utoipa::path(get, path = "/v1/testnet", operation_id = "testnet", responses(
    (status = 200, description = "Its size", body = TestnetSize),
))]
pub async fn show(State(api): State<Api>) -> ApiResult<Json<TestnetSize>> {
    let honest_nodes = api.listing().await?.map_or(0, |listing| listing.honest().count());
    Ok(Json(TestnetSize { honest_nodes }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Split {
    /// The votes are rivals, and the nodes take turns in which one they like.
    split: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct Delivered {
    /// How many nodes have stored the votes.
    reached: usize,
    /// Why each of the others has not.
    failures: Vec<String>,
    notices: Vec<String>,
}

/// Submits up to 4 MiB of votes to every honest node of this node's testnet.
#[utoipa::path(post, path = "/v1/testnet/votes", operation_id = "submit_to_testnet", params(Split), request_body = OneOrMany, responses(
    (status = 200, description = "Each node was tried", body = Delivered),
    (status = 409, description = "The node is not part of a testnet", body = Problem),
))]
pub async fn submit(
    State(api): State<Api>,
    query: Result<Query<Split>, QueryRejection>,
    request: Request,
) -> ApiResult<Json<Delivered>> {
    let split = query?.split.unwrap_or(false);
    let limits = (&["application/json"][..], MAX_BODY_BYTES, MAX_BODY_VALUES);
    let upload = api.upload(request, limits, parse_votes).await?;
    let listing = api.listing().await?.ok_or_else(|| {
        ApiError::new(StatusCode::CONFLICT, "this node is not part of a network of `fpcd testnet`")
    })?;
    // One at a time, since each opens a connection to every node.
    let _turn = api.testnet_turn.lock().await;
    let mut answer = Delivered { reached: 0, failures: Vec::new(), notices: Vec::new() };
    for (node, delivery) in listing.give(&upload.value, split).await {
        match delivery {
            Ok(notices) if answer.reached == 0 => (answer.reached, answer.notices) = (1, notices),
            Ok(_) => answer.reached += 1,
            Err(error) => answer.failures.push(format!("{}: {error}", node.name)),
        }
    }
    Ok(Json(answer))
}
