//! The routes of the log: the winners in the network's one order, its checkpoints, and small proofs.

use axum::{
    Json,
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::StatusCode,
};
use fpc_client::{Checkpoint, LogEntry, LogPage, Problem};
use fpc_proto::{
    SpendId, is_ledger_spend, parents_in,
    statement::Inclusion,
    votes::{Archive, LogArchive, LogHead, SubmitError},
};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    Api, ApiError, ApiResult,
    events::{PAGE_SPENDS_BYTES, page_bounds},
    votes::parse_id,
};
use crate::{control::Command, files::text::quoted, store::StoreArchive};

/// A snapshot keeps the store's writer waiting, so a page takes several.
const ENTRIES_PER_SNAPSHOT: usize = 256;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Stretch {
    /// The last position that the client has; 0 by default. It means the same on every node.
    after: Option<u64>,
    /// The most entries in a page; 1000 by default.
    limit: Option<usize>,
    /// Hold an empty page for this many seconds, or for 4 if that is less, in case a checkpoint comes.
    wait: Option<f64>,
    /// Answer even though the node has seen a contradiction, once the operators have settled it.
    despite_contradictions: Option<bool>,
}

/// Up to `limit` entries, or fewer if they have more than `bytes`. It lowers that.
fn entries(
    log: &dyn LogArchive,
    head: &LogHead,
    (after, limit): (u64, usize),
    bytes: &mut usize,
) -> Option<Vec<LogEntry>> {
    let (mut checkpoint, mut size, mut entries) = (0, 0, Vec::new());
    for position in (after..head.tree.size()).map(|before| before + 1).take(limit) {
        if *bytes == 0 {
            break;
        } else if position > size {
            (checkpoint, size) = log.checkpoint_at(position, head.number)?;
        }
        let (id, mut spends) = log.winner_at(position)?;
        *bytes = bytes.saturating_sub(spends.iter().map(String::len).sum());
        let parents = parents_in(&spends).map(|parent| parent.to_string()).collect();
        let has_hashed_spends = spends.iter().any(|it| SpendId::in_place_of_text(it).is_some());
        spends.retain(|text| is_ledger_spend(text));
        entries.push(LogEntry {
            position,
            id: id.to_string(),
            spends,
            parents,
            has_hashed_spends,
            checkpoint,
            ends_checkpoint: position == size,
        });
    }
    Some(entries)
}

impl Api {
    async fn read_log<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn LogArchive, &LogHead) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let store = self.store.clone();
        Self::off_thread(move || {
            let archive = StoreArchive::new(&store);
            let head = archive
                .head()
                .ok_or_else(|| ApiError::new(StatusCode::CONFLICT, SubmitError::NoCheckpoints));
            let result = head.and_then(|head| read(archive.log(), &head));
            archive.finish().map(|()| result)
        })
        .await?
    }

    async fn log_page(&self, after: u64, limit: usize) -> ApiResult<LogPage> {
        let (mut page, mut bytes) =
            (LogPage { entries: Vec::new(), next: after, size: 0 }, PAGE_SPENDS_BYTES);
        loop {
            let part = (page.next, ENTRIES_PER_SNAPSHOT.min(limit - page.entries.len()));
            let read = move |log: &dyn LogArchive, head: &LogHead| {
                Ok((
                    entries(log, head, part, &mut bytes).ok_or_else(damaged)?,
                    head.tree.size(),
                    bytes,
                ))
            };
            let entries;
            (entries, page.size, bytes) = self.read_log(read).await?;
            page.next += entries.len() as u64;
            page.entries.extend(entries);
            if page.next >= page.size || page.entries.len() == limit || bytes == 0 {
                return Ok(page);
            }
        }
    }
}

fn damaged() -> ApiError {
    anyhow::anyhow!("the database lacks a part of the log; restore a backup").into()
}

/// Gives the next winners in the network's one order. Parents come before their children.
#[utoipa::path(get, path = "/v1/log", operation_id = "log", params(Stretch), responses(
    (status = 200, description = "A page", body = LogPage),
    (status = 409, description = "The network has no checkpoints, or the node has seen a contradiction", body = Problem),
))]
pub async fn page(
    State(mut api): State<Api>,
    query: Result<Query<Stretch>, QueryRejection>,
) -> ApiResult<Json<LogPage>> {
    let Query(Stretch { after, limit, wait, despite_contradictions }) = query?;
    let (limit, deadline) = page_bounds(limit, wait)?;
    let page = loop {
        api.last_event.mark_unchanged();
        let page = api.log_page(after.unwrap_or(0), limit).await?;
        if !page.entries.is_empty() || !api.waits_for_event(deadline).await? {
            break page;
        }
    };
    if despite_contradictions != Some(true)
        && !api.control.ask(Command::Contradictions).await?.is_empty()
    {
        let why = "two valid certificates contradict each other, so a third of the mana or more has lied; see /v1/contradictions, and add despite_contradictions=true only once the operators have settled it";
        return Err(ApiError::new(StatusCode::CONFLICT, why));
    }
    Ok(Json(page))
}

/// Shows a checkpoint.
#[utoipa::path(get, path = "/v1/checkpoints/{number}", params(("number" = String, Path, description = "From 1, or `latest`")), responses(
    (status = 200, description = "The checkpoint", body = Checkpoint),
    (status = 404, description = "The node does not have it yet", body = Problem),
    (status = 409, description = "The network has no checkpoints", body = Problem),
))]
pub async fn checkpoint(
    State(api): State<Api>,
    number: Result<Path<String>, PathRejection>,
) -> ApiResult<Json<Checkpoint>> {
    let Path(text) = number?;
    let refusal = |_| {
        ApiError::bad_request(format!(
            "bad checkpoint {}: expected a number, or latest",
            quoted(&text)
        ))
    };
    let number = (text != "latest").then(|| text.parse::<u64>()).transpose().map_err(refusal)?;
    let read = move |log: &dyn LogArchive, head: &LogHead| {
        let number = number.unwrap_or(head.certified);
        let unknown = || {
            ApiError::new(
                StatusCode::NOT_FOUND,
                format!(
                    "this node has no checkpoint {number}; it has {} so far, from 1",
                    head.number
                ),
            )
        };
        let found = log.checkpoint(number).ok_or_else(unknown)?;
        let certificate = log.certificate(number).map(|it| serde_json::json!(it));
        Ok(Checkpoint {
            version: 1,
            number,
            size: found.size,
            root: found.root.to_string(),
            certificate,
        })
    };
    api.read_log(read).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Under {
    /// The checkpoint to prove it under; the latest by default.
    checkpoint: Option<u64>,
}

/// Proves a winner by a Merkle path and a checkpoint's certificate, for `fpcd certificate verify`.
#[utoipa::path(get, path = "/v1/votes/{id}/inclusion", params(("id" = String, Path), Under), responses(
    (status = 200, description = "The proof", body = Object),
    (status = 404, description = "The vote has no position here, or none in that checkpoint", body = Problem),
    (status = 409, description = "The network has no checkpoints", body = Problem),
    (status = 410, description = "The node does not have that checkpoint's certificate", body = Problem),
))]
pub async fn inclusion(
    State(api): State<Api>,
    id: Result<Path<String>, PathRejection>,
    query: Result<Query<Under>, QueryRejection>,
) -> ApiResult<Json<Inclusion>> {
    let (id, under) = (parse_id(&id?).map_err(ApiError::bad_request)?, query?.checkpoint);
    let read = move |log: &dyn LogArchive, head: &LogHead| {
        let under = under.unwrap_or(head.certified);
        let position = log.position(&id).filter(|it| Some(*it) <= log.size(under)).ok_or_else(|| {
            let why = format!("checkpoint {under} does not have vote {id} here; a winner gets its position within a few rounds");
            ApiError::new(StatusCode::NOT_FOUND, why)
        })?;
        let why = "this node has pruned that checkpoint's certificate, or has caught up past it; ask under the latest";
        log.certificate(under).ok_or_else(|| ApiError::new(StatusCode::GONE, why))?;
        log.inclusion(position, under).ok_or_else(damaged)
    };
    api.read_log(read).await.map(Json)
}
