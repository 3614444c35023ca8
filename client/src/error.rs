use std::time::Duration;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0:?} is not an HTTP address such as http://127.0.0.1:7601")]
    Address(String),
    /// No answer, or a broken one. Every request of this API is safe to repeat.
    #[error("no answer from the node at {address} (is `fpcd run` running there?)")]
    Connection {
        address: String,
        #[source]
        source: Box<dyn std::error::Error + Send + Sync>,
    },
    /// The node refused. 410 on the event stream means that the cursor is too old.
    #[error("{message} (HTTP {status})")]
    #[non_exhaustive]
    Refused {
        status: u16,
        message: String,
        retry_after: Option<Duration>,
        /// With 410 from a restored node: the cursor to go on from.
        resume: Option<u64>,
    },
}

impl Error {
    /// The HTTP status, if the node answered.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            _ => None,
        }
    }

    /// Whether the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Connection { .. } | Self::Refused { status: 408 | 429 | 502..=504, .. }
        )
    }

    pub(crate) fn connection(
        address: &str,
        source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self::Connection { address: address.to_owned(), source: source.into() }
    }
}
