//! Holds an answer until votes have ended, or an event has come.

use std::{sync::Arc, time::Duration};

use fpc_proto::VoteId;
use serde::Deserialize;
use tokio::time::Instant;
use utoipa::IntoParams;

use super::{Api, ApiError, ApiResult};
use crate::control::Unavailable;

pub const MAX_WAIT_SECONDS: f64 = 3600.0;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wait {
    /// Hold the answer until voting has ended, for at most this many seconds.
    pub wait: Option<f64>,
}

pub fn patience(wait: Option<f64>) -> ApiResult<Duration> {
    let seconds = Some(wait.unwrap_or(0.0)).filter(|it| (0.0..=MAX_WAIT_SECONDS).contains(it));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| {
        ApiError::bad_request(format!("wait must be from 0 to {MAX_WAIT_SECONDS} seconds"))
    })
}

impl Api {
    /// Returns false if the deadline came first.
    pub(super) async fn next_event(&mut self, deadline: Instant) -> ApiResult<bool> {
        match tokio::time::timeout_at(deadline, self.last_event.changed()).await {
            Ok(changed) => Ok(changed.map(|()| true).map_err(|_| Unavailable::Stopping)?),
            Err(_) => Ok(false),
        }
    }

    /// The index of the first of these votes that is open.
    pub(super) async fn first_open(
        &mut self,
        ids: Arc<[VoteId]>,
        from: usize,
    ) -> ApiResult<Option<usize>> {
        self.last_event.mark_unchanged();
        let store = self.store.clone();
        Ok(Self::off_thread(move || store.first_open(&ids[from..])).await?.map(|it| from + it))
    }

    /// The caller holds a waiter's permit.
    pub(super) async fn until_ended(&mut self, ids: &[VoteId], deadline: Instant) -> ApiResult<()> {
        let (ids, mut from) = (Arc::<[_]>::from(ids), 0);
        while let Some(open) = self.first_open(ids.clone(), from).await?
            && (Instant::now() < deadline && self.next_event(deadline).await?)
        {
            from = open;
        }
        Ok(())
    }
}
