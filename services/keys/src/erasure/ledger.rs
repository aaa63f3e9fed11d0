//! What the store keeps of erasures: how many there were, and each device's legacy. It has no names.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use bytes::Bytes;
use keywell_domain::{DeviceRef, FormatError, Legacy};
use keywell_store::{Name, Register, RegisterError, Registers, Value, now_ms};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

pub const ERASURES: Name = Name::Moves("erasures/");

/// How old a count may be. An erased record stays far longer on a cluster, and speaks for itself.
pub const RECENT: Duration = Duration::from_secs(3);

type Result<T> = std::result::Result<T, RegisterError>;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tally {
    /// Rises before and after each erasure.
    pub count: u64,
    /// When the first erasure began whose IDs the store's files may still have.
    pub unpurged_since_ms: Option<u64>,
}

pub(super) fn tally() -> Register<Tally> {
    Register::new(ERASURES).or_afresh().at("tally")
}

#[derive(Default)]
struct StoredLegacy(Legacy);

impl Value for StoredLegacy {
    fn encode(&self) -> keywell_store::Result<Vec<u8>> {
        Ok(self.0.encode())
    }

    fn decode(bytes: &Bytes) -> std::result::Result<Self, FormatError> {
        Ok(Self(match Legacy::decode(bytes) {
            Err(FormatError::Damaged(_)) => Legacy::lost(),
            legacy => legacy?,
        }))
    }
}

/// Named by 32 bits of a hash, which countless names share. Two devices that meet there only
/// remember each other's keys.
fn legacy_of(device: &DeviceRef) -> Register<StoredLegacy> {
    let hash = xxh3_64(device.as_str().as_bytes()) as u32;
    Register::new(ERASURES).at(format_args!("spent/{hash:08x}"))
}

/// One replica's view.
#[derive(Default)]
pub struct Ledger {
    count: AtomicU64,
    read_at: Mutex<Option<Instant>>,
}

impl Ledger {
    /// A number that is 0 until the first erasure, and rises with each.
    pub async fn count(&self, store: &dyn Registers, max_age: Duration) -> Result<u64> {
        if self.read_at.lock().is_none_or(|at| at.elapsed() >= max_age) {
            let (started, stored) = (Instant::now(), tally().read(store).await?);
            self.count.fetch_max(stored.value.count.max(stored.remains.is_some().into()), SeqCst);
            *self.read_at.lock() = Some(started);
        }
        Ok(self.count.load(SeqCst))
    }

    pub(super) async fn raise(&self, store: &dyn Registers) -> Result<()> {
        let raise = |tally: &mut Tally| {
            tally.count = tally.count.max(self.count.load(SeqCst)) + 1;
            tally.unpurged_since_ms.get_or_insert_with(now_ms);
            tally.count
        };
        self.count.fetch_max(tally().update(store, raise).await?, SeqCst);
        Ok(())
    }

    pub(super) async fn bequeath(
        &self,
        store: &dyn Registers,
        device: &DeviceRef,
        legacy: &Legacy,
    ) -> Result<()> {
        legacy_of(device).update(store, |stored| stored.0.add(legacy)).await
    }

    /// For a device that was just seen to have no record, or an erased one. It costs no read in a
    /// store that has never erased anything.
    pub async fn legacy(
        &self,
        store: &dyn Registers,
        device: &DeviceRef,
        is_erased: bool,
    ) -> Result<Option<Legacy>> {
        if !is_erased && self.count.load(SeqCst) == 0 && self.count(store, RECENT).await? == 0 {
            return Ok(None);
        }
        let stored = legacy_of(device).read(store).await?;
        Ok((is_erased || stored.version.is_some()).then_some(stored.value.0))
    }
}
