//! The events as a ledger needs them: as JSON, from any cursor, and never past a contradiction.

use axum::{
    Json,
    extract::{Query, State, rejection::QueryRejection},
    http::StatusCode,
};
use fpc_client::{EventPage, Problem};

use super::{Api, ApiError, ApiResult, events::Cursor};
use crate::store::{EventData, Feed, StoredEvent};

fn is_contradiction((_, event): &(u64, StoredEvent)) -> bool {
    matches!(event.what, EventData::Contradiction(_))
}

/// Gives the next events for a ledger to apply, from any cursor. Decisions may come more than once.
#[utoipa::path(get, path = "/v1/feed", operation_id = "feed", params(Cursor), responses(
    (status = 200, description = "A page", body = EventPage),
    (status = 409, description = "The next event is a contradiction; the ledger must stop", body = Problem),
))]
pub async fn page(
    State(mut api): State<Api>,
    query: Result<Query<Cursor>, QueryRejection>,
) -> ApiResult<Json<EventPage>> {
    let Query(cursor) = query?;
    let (limit, deadline) = cursor.page()?;
    let Feed { mut events, after, has_gap } = loop {
        api.last_event.mark_unchanged();
        let (store, after) = (api.store.clone(), cursor.after.unwrap_or(0));
        let feed = Api::off_thread(move || store.feed(after, limit)).await?;
        if !feed.events.is_empty() || !api.waits_for_event(deadline).await? {
            break feed;
        }
    };
    if let Some((seq, _)) = events.first().filter(|event| is_contradiction(event)) {
        let message = format!(
            "two valid certificates contradict each other, so a third of the mana or more has lied; see /v1/contradictions, and go on with after={seq} only once the operators have settled it"
        );
        return Err(ApiError::new(StatusCode::CONFLICT, message));
    }
    events.truncate(events.iter().position(is_contradiction).unwrap_or(limit));
    Ok(Json(EventPage { gap: has_gap, ..api.event_page(after, events).await? }))
}
