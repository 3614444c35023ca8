use std::fmt::Display;

use axum::{
    Json,
    extract::rejection::{PathRejection, QueryRejection},
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use fpc_client::Problem;
use fpc_proto::votes::SubmitError;

use crate::control::{Refused, Unavailable};

/// A message may quote the request, which can be megabytes long.
const MAX_MESSAGE_CHARS: usize = 500;
/// In seconds.
pub const RETRY_AFTER: HeaderValue = HeaderValue::from_static("1");

pub type ApiResult<T> = Result<T, ApiError>;

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    message: String,
    retry: bool,
    resume: Option<u64>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self {
            status,
            message: message.to_string().chars().take(MAX_MESSAGE_CHARS).collect(),
            retry: false,
            resume: None,
        }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn retry(status: StatusCode, message: impl Display) -> Self {
        Self { retry: true, ..Self::new(status, message) }
    }

    pub fn resume_from(cursor: u64, message: impl Display) -> Self {
        Self { resume: Some(cursor), ..Self::new(StatusCode::GONE, message) }
    }

    pub fn busy(message: impl Display) -> Self {
        Self::retry(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response =
            (self.status, Json(Problem { error: self.message, resume: self.resume }))
                .into_response();
        if self.retry {
            response.headers_mut().insert(header::RETRY_AFTER, RETRY_AFTER);
        } else if self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<anyhow::Error> for ApiError {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!("a request failed: {error:#}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }
}

impl From<Unavailable> for ApiError {
    fn from(cause: Unavailable) -> Self {
        Self::busy(cause)
    }
}

impl From<Refused> for ApiError {
    fn from(refused: Refused) -> Self {
        let error = match refused {
            Refused::Engine(error) => error,
            Refused::Disk(why) => return Self::busy(why),
            Refused::OtherEpoch(latest) => {
                let why = latest.map_or("the older rules have no epochs".into(), |epoch| {
                    format!("the table was not taken, as this node is in epoch {epoch}; read the table in force again")
                });
                return Self::new(StatusCode::CONFLICT, why);
            }
            Refused::Busy => {
                return Self::retry(
                    StatusCode::TOO_MANY_REQUESTS,
                    "the network is given more votes than it can finish; retry",
                );
            }
        };
        match error {
            SubmitError::NoCheckpoints
            | SubmitError::OtherSpends(_)
            | SubmitError::TooLateToCorrect(_) => Self::new(StatusCode::CONFLICT, error),
            SubmitError::ReservedId(_) => Self::bad_request(error),
            SubmitError::TooLarge(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            SubmitError::TooManyVotes(_) | SubmitError::TooManySpends => {
                Self::retry(StatusCode::TOO_MANY_REQUESTS, error)
            }
        }
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}
