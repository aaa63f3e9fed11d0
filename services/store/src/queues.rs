//! What delivery needs beside registers: one deliverer at a time.

use std::time::Duration;

use async_trait::async_trait;

use crate::Result;

/// What delivery needs of a store, beside registers.
#[async_trait]
pub trait Queues: Send + Sync + 'static {
    /// For an upgrade: the last transaction that the bridge took, if an older format has noted it.
    async fn old_bookmark(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// This process's bid to deliver. Another may take over after `term` of silence.
    fn lease(&self, term: Duration) -> Box<dyn Lease>;

    /// Whether the store names a process that delivers. One that was killed still counts.
    async fn has_lease_holder(&self) -> Result<bool>;
}

/// The right to deliver.
#[async_trait]
pub trait Lease: Send + Sync {
    fn is_held(&self) -> bool;

    /// Returns once this process has it.
    async fn acquire(&self);

    /// Renews the lease, and returns when it has run out.
    async fn keep(&self);

    /// Spares the next holder the wait.
    async fn release(&self);
}
