//! Devices' records, which are loaded and then replaced on a condition.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{Cells, Change, DeviceRef, HeadBytes, Version};
use serde::{Deserialize, Serialize};

use crate::{Result, StoreError};

/// Of the records that one [`Devices::peek`] reads from disk, before the one that passes it.
pub(crate) const PEEK_BYTES: usize = 4 << 20;

/// What claims and uploads need of a store.
#[async_trait]
pub trait Devices: Send + Sync + 'static {
    /// How many devices to put into one call of [`Self::load`] or [`Self::replace`].
    fn batch_size(&self) -> usize;

    /// Whether [`Self::peek`] sees a write as soon as [`Self::replace`] has been polled with it.
    fn is_pipelined(&self) -> bool {
        false
    }

    /// Each device's record, at least as new as the last confirmed write. The cells of one
    /// record may come from different writes; the domain detects that.
    async fn load(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>>;

    /// Loads for a change. On a pipelined store the record may be stale, or not yet durable, so
    /// nothing may be answered from it before a write on it applies, or [`Self::verify`] agrees.
    /// Of large records it reads only some, and the others fail as [`crate::ErrorKind::Deferred`].
    async fn peek(&self, devices: &[DeviceRef], scope: Scope) -> Vec<Result<Option<Cells>>> {
        self.load(devices, scope).await
    }

    /// Whether each version that a peek saw is durable, and current at some moment of this call.
    async fn verify(&self, seen: Vec<(DeviceRef, Option<Version>)>) -> Vec<Result<bool>> {
        vec![Ok(true); seen.len()]
    }

    /// Applies each write whose condition holds, independently of the others, and one that is
    /// news never without a durable notice.
    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome>;

    async fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>>;

    /// Up to `limit` of a user's devices whose ID sorts after `after`, in order. It has every
    /// device that is held or that this release deleted, and may have others.
    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Enough for counts. The version that comes with it may only serve as a condition.
    Head,
    /// As `Record`, or an excerpt that has at least the next `signed_curve25519` key.
    Claim,
    /// The head, the tail and the stock.
    Record,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub device: DeviceRef,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// It is durable. Also the answer to sending a write again while its version still stands.
    Applied,
    /// Another version stands. An earlier attempt at the same write may have applied before it.
    Conflict,
    /// It may have applied, and may still apply later.
    Unknown(StoreError),
    /// This attempt failed before it could apply.
    NotSent(StoreError),
}

/// A version that no other write has.
pub fn random_version() -> Version {
    Version(rand::random::<u128>().to_le_bytes())
}
