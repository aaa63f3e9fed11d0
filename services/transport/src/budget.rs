//! A bound on the bytes of all requests that are in memory at once.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A number of bytes. Clones share it.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Semaphore>);

/// Bytes that go back to their [`Budget`] when this is dropped.
#[derive(Debug, Default)]
pub struct Reserved(Option<OwnedSemaphorePermit>);

impl Budget {
    /// Requests up to this size are bounded by the number of connections alone, so that a few
    /// stalled large ones can't keep claims out.
    pub const UNCOUNTED_BYTES: usize = 16 << 10;

    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Semaphore::new(bytes.min(Semaphore::MAX_PERMITS))))
    }

    /// Adds `bytes` to `reserved`, which must hold nothing of another budget, if they are free.
    #[must_use]
    pub fn reserve(&self, bytes: usize, reserved: &mut Reserved) -> bool {
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        let Ok(more) = self.0.clone().try_acquire_many_owned(bytes) else { return false };
        match &mut reserved.0 {
            Some(reserved) => reserved.merge(more),
            none => *none = Some(more),
        }
        true
    }

    /// Counts a request that found no room, and says why it is refused.
    pub fn shed() -> &'static str {
        metrics::counter!("keywell_shed_total").increment(1);
        "Too many large requests at once (--max-buffered-bytes): try again"
    }
}
