//! Why a call or a loop ended.

use tonic::{Code, Status};

/// What a handler or a cursor store may fail with.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a call or a loop ended.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A mistake that was found before anything was sent.
    #[error("{0}")]
    Argument(&'static str),
    /// keywell refused, or couldn't be reached in time.
    #[error("the call to keywell failed ({:?}): {}", .0.code(), .0.message())]
    Call(#[from] Status),
    /// Another worker has this shard now. Stop: connecting again would take it back.
    #[error("{0}")]
    TakenOver(String),
    /// The handler failed. What it was given comes again on the next run.
    #[error("the handler failed: {0}")]
    Handler(BoxError),
    /// The cursor couldn't be loaded or saved.
    #[error("can't keep the cursor: {0}")]
    Cursor(BoxError),
}

impl Error {
    /// The gRPC status, if a call failed.
    pub fn code(&self) -> Option<Code> {
        if let Self::Call(status) = self { Some(status.code()) } else { None }
    }
}
