//! The bridge, as delivery sees it.

use async_trait::async_trait;
use bytes::Bytes;

#[async_trait]
pub trait Bridge: Send + Sync {
    /// Sends one, and waits for a bounded time.
    async fn put_transaction(&self, id: &str, body: Bytes) -> Result<(), Undelivered>;
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Undelivered {
    /// It answered with this status, and this start of a body.
    #[error("the bridge answered {0}: {1:?}")]
    Refused(u16, String),
    /// It got the request and didn't answer, so it may or may not have the transaction.
    #[error("the bridge didn't answer: {0}")]
    Unanswered(String),
    #[error("the bridge didn't answer: {0}")]
    Unreachable(String),
}

impl Undelivered {
    pub(crate) fn status(&self) -> Option<u16> {
        if let Self::Refused(status, _) = self { Some(*status) } else { None }
    }
}
