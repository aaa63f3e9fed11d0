//! How replicas reach each other. It is for speed alone: without it they share the logs directly.

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Result;

/// Names the form of the messages in the TLS handshake. Replicas that differ in it don't talk.
pub const PROTOCOL: &[u8] = b"keywell/2";
/// No request or answer between replicas is longer.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// A running replica, as it lists itself in the database.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Peer {
    pub address: String,
    /// Of its certificate, which is new with each process.
    pub fingerprint: String,
}

/// The caller's side. The other side passes each request to [`super::ShardedStore::answer`].
#[async_trait]
pub trait Network: Send + Sync + 'static {
    fn own(&self) -> Peer;

    /// Sends a request once, and returns the answer. It fails within about a second if the peer
    /// is dead, paused or unreachable, and otherwise waits as long as the peer takes.
    async fn call(&self, peer: &Peer, request: Bytes) -> Result<Bytes>;
}
