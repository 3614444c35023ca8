//! The node's events, as a stream or as pages of JSON.

use std::{convert::Infallible, io::Write, sync::Arc, time::Duration};

use axum::{
    Json,
    body::{Body, Bytes},
    extract::{Query, Request, State, rejection::QueryRejection},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use fpc_client::{Event, EventKind, EventPage, Problem};
use fpc_proto::votes::Status;
use futures::{StreamExt, stream};
use serde::Deserialize;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};
use utoipa::IntoParams;

use super::{
    Api, ApiError, ApiResult,
    access::header_text,
    api_opinion,
    budget::{SMALL_BYTES, holding},
    describe::reason,
    votes::page_size,
    waiting::patience,
};
use crate::store::{self, EventData, Found, StoredEvent};

const EVENTS_PER_READ: usize = 1000;
const USUAL_EVENT_BYTES: usize = 320;
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// Below the time after which common HTTP clients give up, which for some is 5 s.
const LONGEST_POLL: Duration = Duration::from_secs(4);
/// Keeps an event below the 1 MiB line that `fpc-client` reads, even if every byte is escaped.
const MAX_SPENDS_BYTES: usize = 128 << 10;
/// A page ends with the event that takes its spends past this.
pub const PAGE_SPENDS_BYTES: usize = 4 << 20;
/// A stream has no use for these.
pub const PAGE_PARAMETERS: [&str; 2] = ["limit", "wait"];

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Cursor {
    /// The `seq` of the last event that the client has, or the `next` of a page. 0 asks for all.
    pub after: Option<u64>,
    /// The most events in a page; 1000 by default.
    limit: Option<usize>,
    /// Hold an empty page for this many seconds, or for 4 if that is less, in case an event comes.
    wait: Option<f64>,
}

impl Cursor {
    pub fn page(&self) -> ApiResult<(usize, Instant)> {
        page_bounds(self.limit, self.wait)
    }
}

/// The most entries of a page, and until when an empty one is held.
pub fn page_bounds(limit: Option<usize>, wait: Option<f64>) -> ApiResult<(usize, Instant)> {
    let deadline = Instant::now() + patience(wait)?.min(LONGEST_POLL);
    Ok((page_size(limit.unwrap_or(EVENTS_PER_READ))?, deadline))
}

/// With the name of its kind.
type Named = (&'static str, Event);

fn describe(
    (seq, StoredEvent { time_ms, what, .. }): (u64, StoredEvent),
    vote: Option<&Found>,
) -> Named {
    let (name, kind, id, ending) = match what {
        EventData::Ended { id, status: Status::Undecided, opinion, rounds } => {
            ("undecided", EventKind::Undecided, id.to_string(), Some((opinion, rounds)))
        }
        EventData::Ended { id, opinion, rounds, .. } => {
            ("decision", EventKind::Decision, id.to_string(), Some((opinion, rounds)))
        }
        EventData::Blacklisted(id) => ("blacklisted", EventKind::Blacklisted, id.to_string(), None),
        EventData::Contradiction(id) => {
            ("contradiction", EventKind::Contradiction, id.to_string(), None)
        }
        EventData::Epoch(_, table) => ("epoch", EventKind::Epoch, table.to_string(), None),
        EventData::Proven(id) => ("certified", EventKind::Certified, id.to_string(), None),
        EventData::Restored { .. } => ("restored", EventKind::Restored, String::new(), None),
        EventData::Wanted(id) => ("unknown_vote", EventKind::UnknownVote, id.to_string(), None),
    };
    let (opinion, rounds) =
        ending.map(|(opinion, rounds)| (api_opinion(opinion), u32::from(rounds))).unzip();
    let epoch = if let EventData::Epoch(epoch, _) = what { Some(epoch) } else { None };
    let certified = vote.and_then(|vote| vote.record.certified.as_ref());
    let texts = certified.map_or(&[][..], |certified| &certified.texts);
    let parents = vote.map_or(&[][..], |vote| &vote.parents);
    let is_cut = vote.is_some_and(|vote| vote.is_cut)
        || bytes(texts) + 64 * parents.len() > MAX_SPENDS_BYTES;
    // An undecided vote may have been decided since.
    let decided = vote.filter(|_| kind == EventKind::Decision);
    let event = Event {
        seq,
        kind,
        id,
        opinion,
        rounds,
        spends: if is_cut { Vec::new() } else { texts.to_vec() },
        parents: parents.iter().filter(|_| !is_cut).map(ToString::to_string).collect(),
        spends_omitted: is_cut,
        lost_parent: decided.and_then(|vote| vote.lost_parent).map(|parent| parent.to_string()),
        lost_to: decided.and_then(|vote| vote.lost_to).map(|winner| winner.to_string()),
        reason: decided.and_then(reason),
        invalid: vote.is_some_and(|vote| vote.record.invalid),
        epoch,
        time_ms,
    };
    (name, event)
}

fn bytes(texts: &[String]) -> usize {
    texts.iter().map(String::len).sum()
}

/// As one chunk of the stream, since each chunk costs a write to the socket.
fn to_sse(events: &[Named]) -> std::io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(events.len() * USUAL_EVENT_BYTES);
    for (name, event) in events {
        write!(chunk, "id: {}\nevent: {name}\ndata: ", event.seq)?;
        serde_json::to_writer(&mut chunk, event)?;
        chunk.extend(b"\n\n");
    }
    Ok(chunk)
}

fn wants_json(request: &Request) -> bool {
    let kinds = header_text(request, header::ACCEPT).unwrap_or_default().split(',');
    let mut kinds = kinds.map(|kind| kind.split(';').next().unwrap_or_default().trim());
    // The first of the two that it names.
    let known = ["application/json", "text/event-stream"];
    kinds.find_map(|kind| known.iter().position(|it| it.eq_ignore_ascii_case(kind))) == Some(0)
}

impl Api {
    /// The first of these events, and at least one, each with what its vote's record adds.
    async fn describe_events(
        &self,
        events: Vec<(u64, StoredEvent)>,
        spends_bytes: usize,
    ) -> ApiResult<Vec<Named>> {
        let vote_of = |event: &StoredEvent| match event.what {
            EventData::Ended { id, .. } => Some(id),
            _ => None,
        };
        let ids = events.iter().filter_map(|(_, event)| vote_of(event)).collect();
        let found = self.find(ids, (spends_bytes, false)).await?;
        let (mut found, mut described) =
            (found.iter().peekable(), Vec::with_capacity(events.len()));
        for event in events {
            let vote = vote_of(&event.1).and_then(|id| found.next_if(|vote| vote.id == id));
            let is_cut = vote.is_some_and(|vote| vote.is_cut);
            described.extend((!is_cut || described.is_empty()).then(|| describe(event, vote)));
            if is_cut {
                break;
            }
        }
        Ok(described)
    }

    pub(super) async fn event_page(
        &self,
        after: u64,
        events: Vec<(u64, StoredEvent)>,
    ) -> ApiResult<EventPage> {
        let events = self.describe_events(events, PAGE_SPENDS_BYTES).await?;
        let events: Vec<_> = events.into_iter().map(|(_, event)| event).collect();
        Ok(EventPage { next: events.last().map_or(after, |event| event.seq), events, gap: false })
    }

    /// Returns false if the deadline came first.
    pub(super) async fn waits_for_event(&mut self, deadline: Instant) -> ApiResult<bool> {
        if Instant::now() >= deadline {
            return Ok(false);
        }
        let _waiter = self.waiter()?;
        self.next_event(deadline).await
    }

    async fn stored_events(&self, after: u64, limit: usize) -> ApiResult<store::EventPage> {
        let store = self.store.clone();
        Self::off_thread(move || store.events(after, limit)).await
    }

    /// The next chunk of a stream, and its last event. Without room in the budget the chunk is small.
    async fn chunk_after(&self, after: u64, unread: OwnedSemaphorePermit) -> Option<(Bytes, u64)> {
        let mut share = self.answers.take(2 * PAGE_SPENDS_BYTES);
        let limit = if share.is_some() { EVENTS_PER_READ } else { SMALL_BYTES / USUAL_EVENT_BYTES };
        let events = self.events_after(after, limit).await.ok()?;
        let spends_bytes = if share.is_some() { PAGE_SPENDS_BYTES } else { MAX_SPENDS_BYTES };
        let mut events = self.describe_events(events, spends_bytes).await.ok()?;
        if share.is_none() {
            let sizes = events.iter().scan(0, |size, (_, event)| {
                *size += bytes(&event.spends) + bytes(&event.parents);
                Some(*size)
            });
            events.truncate(sizes.take_while(|size| *size < SMALL_BYTES).count().max(1));
        }
        let mut chunk = to_sse(&events).ok()?;
        chunk.shrink_to_fit();
        let share =
            share.as_mut().and_then(|it| it.split(it.num_permits().min(chunk.len() / 1024)));
        Some((holding(chunk, (share, unread)), events.last()?.1.seq))
    }

    async fn events_after(&self, after: u64, limit: usize) -> ApiResult<Vec<(u64, StoredEvent)>> {
        let gone = |why: String| {
            let remedy = "/v1/feed takes any cursor; or note last_event in /v1/status, then read /v1/votes, then resume from that number";
            Err(ApiError::new(StatusCode::GONE, format!("{why}; {remedy}")))
        };
        match self.stored_events(after, limit).await? {
            store::EventPage::Events(events) => Ok(events),
            store::EventPage::Expired(last) => {
                gone(format!("the cursor is too old: events up to {last} have expired"))
            }
            store::EventPage::Lost(last) => {
                let why = format!(
                    "the node was restored, and lacks the events up to this cursor; resume from {last}, and skip the decisions that you have applied"
                );
                Err(ApiError::resume_from(last, why))
            }
            store::EventPage::Ahead(last) => {
                gone(format!("the cursor is past the newest event, {last}"))
            }
        }
    }

    async fn poll(mut self, after: Option<u64>, query: &Cursor) -> ApiResult<EventPage> {
        let (limit, deadline) = query.page()?;
        let after = match after {
            Some(after) => after,
            None => match self.stored_events(0, 0).await? {
                store::EventPage::Expired(oldest) | store::EventPage::Lost(oldest) => oldest,
                _ => 0,
            },
        };
        loop {
            self.last_event.mark_unchanged();
            let events = self.events_after(after, limit).await?;
            if !events.is_empty() || !self.waits_for_event(deadline).await? {
                return self.event_page(after, events).await;
            }
        }
    }
}

/// Streams events, or with `Accept: application/json` gives one page of them.
///
/// Without a cursor the stream begins now, and a page with the oldest event. A generated client
/// that cannot set `Accept` should use `/v1/feed`.
#[utoipa::path(get, path = "/v1/events", params(
    Cursor, ("Last-Event-ID" = Option<u64>, Header, description = "Like `after`, which it overrides"),
), responses(
    (status = 200, description = "A page, or a stream in which each `data` line is one event", content(
        (EventPage = "application/json"), (Event = "text/event-stream"),
    )),
    (status = 410, description = "The cursor is too old, past the newest event, or lost in a restore", body = Problem),
))]
pub async fn stream(
    State(api): State<Api>,
    query: Result<Query<Cursor>, QueryRejection>,
    request: Request,
) -> ApiResult<Response> {
    let Query(query) = query?;
    let header = header_text(&request, "last-event-id").map(|text| text.trim().parse()).transpose();
    let cursor = header
        .map_err(|_| ApiError::bad_request("Last-Event-ID must be a whole number"))?
        .or(query.after);
    if wants_json(&request) {
        return Ok(Json(api.poll(cursor, &query).await?).into_response());
    }
    let after = cursor.unwrap_or(*api.last_event.borrow());
    api.events_after(after, 0).await?;

    // A client that falls behind the expiry is cut off, and told so when it reconnects.
    let turns = (api.waiter()?, Arc::new(Semaphore::new(1)));
    let pages = stream::unfold((turns, api, after), async |(turns, mut api, after)| {
        // A stream has one chunk in memory at a time.
        let unread = turns.1.clone().acquire_owned().await.ok()?;
        let news = tokio::time::timeout(KEEP_ALIVE, api.last_event.wait_for(|last| *last > after));
        let Ok(is_running) = news.await.map(|it| it.is_ok()) else {
            return Some((Bytes::from(":\n\n"), (turns, api, after)));
        };
        is_running.then_some(())?;
        let (chunk, last) = api.chunk_after(after, unread).await?;
        Some((chunk, (turns, api, last)))
    });
    // An id alone gives a new client its cursor, in case it reconnects before the first event.
    let opening = match cursor {
        None => format!("id: {after}\n\n"),
        Some(_) => ": resumed\n\n".into(),
    };
    let chunks = stream::iter([Bytes::from(opening)]).chain(pages).map(Ok::<_, Infallible>);
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(chunks)).into_response())
}
