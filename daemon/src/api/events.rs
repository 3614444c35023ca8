use std::{convert::Infallible, time::Duration};

use axum::{
    extract::{Query, Request, State, rejection::QueryRejection},
    http::StatusCode,
    response::sse::{self, KeepAlive, Sse},
};
use fpc_client::{Event, EventKind, Problem};
use fpc_proto::votes::Status;
use futures::{Stream, StreamExt, stream};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{Api, ApiError, ApiResult, access::header_text, api_opinion};
use crate::store::{EventPage, Happening, StoredEvent};

const EVENTS_PER_READ: usize = 1000;
const KEEP_ALIVE: Duration = Duration::from_secs(10);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Cursor {
    /// Like the `Last-Event-ID` header, which overrides it. 0 asks for all events.
    after: Option<u64>,
}

fn to_sse((seq, StoredEvent { time_ms, what }): (u64, StoredEvent)) -> sse::Event {
    let (name, kind, id, ending) = match what {
        Happening::Ended { id, status: Status::Undecided, opinion, rounds } => {
            ("undecided", EventKind::Undecided, id.to_string(), Some((opinion, rounds)))
        }
        Happening::Ended { id, opinion, rounds, .. } => {
            ("decision", EventKind::Decision, id.to_string(), Some((opinion, rounds)))
        }
        Happening::Blacklisted(id) => ("blacklisted", EventKind::Blacklisted, id.to_string(), None),
        Happening::Contradiction(id) => {
            ("contradiction", EventKind::Contradiction, id.to_string(), None)
        }
        Happening::Epoch(_, table) => ("epoch", EventKind::Epoch, table.to_string(), None),
        Happening::Proven(id) => ("certified", EventKind::Certified, id.to_string(), None),
        Happening::Restored { .. } => ("restored", EventKind::Restored, String::new(), None),
        Happening::Wanted(id) => ("unknown_vote", EventKind::UnknownVote, id.to_string(), None),
    };
    let (opinion, rounds) =
        ending.map(|(opinion, rounds)| (api_opinion(opinion), u32::from(rounds))).unzip();
    let epoch = if let Happening::Epoch(epoch, _) = what { Some(epoch) } else { None };
    let data = serde_json::to_string(&Event { seq, kind, id, opinion, rounds, epoch, time_ms })
        .unwrap_or_default();
    sse::Event::default().id(seq.to_string()).event(name).data(data)
}

/// Streams events as server-sent events: from the cursor on, or without one from now on.
#[utoipa::path(get, path = "/v1/events", params(Cursor, ("Last-Event-ID" = Option<u64>, Header)), responses(
    (status = 200, description = "Each `data` line is one event", body = Event, content_type = "text/event-stream"),
    (status = 410, description = "The cursor is too old, past the newest event, or lost in a restore", body = Problem),
))]
pub async fn stream(
    State(api): State<Api>,
    query: Result<Query<Cursor>, QueryRejection>,
    request: Request,
) -> ApiResult<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>> {
    let header = header_text(&request, "last-event-id").map(|text| text.trim().parse()).transpose();
    let cursor = header
        .map_err(|_| ApiError::bad_request("Last-Event-ID must be a whole number"))?
        .or(query?.after);
    let after = cursor.unwrap_or(*api.last_event.borrow());
    let gone = |why: String| {
        Err(ApiError::new(
            StatusCode::GONE,
            format!(
                "{why}; note last_event in /v1/status, then read /v1/votes, then resume from that number"
            ),
        ))
    };
    match api.store.events(after, 0)? {
        EventPage::Events(_) => {}
        EventPage::Expired(last) => {
            return gone(format!("the cursor is too old: events up to {last} have expired"));
        }
        EventPage::Lost(last) => {
            let why = format!(
                "the node was restored, and lacks the events up to this cursor; resume from {last}, and skip the decisions that you have applied"
            );
            return Err(ApiError::resume_from(last, why));
        }
        EventPage::Ahead(last) => {
            return gone(format!("the cursor is past the newest event, {last}"));
        }
    }

    // A client that falls behind the expiry is cut off, and told so when it reconnects.
    let pages = stream::unfold((api.waiter()?, api, after), async |(waiter, mut api, after)| {
        api.last_event.wait_for(|last| *last > after).await.ok()?;
        let EventPage::Events(events) = api.store.events(after, EVENTS_PER_READ).ok()? else {
            return None;
        };
        let after = events.last()?.0;
        Some((stream::iter(events).map(to_sse), (waiter, api, after)))
    });
    // An id alone gives a new client its cursor, in case it reconnects before the first event.
    let opening = match cursor {
        None => sse::Event::default().id(after.to_string()),
        Some(_) => sse::Event::default().comment("resumed"),
    };
    let events = stream::iter([opening]).chain(pages.flatten()).map(Ok);
    Ok(Sse::new(events).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)))
}
