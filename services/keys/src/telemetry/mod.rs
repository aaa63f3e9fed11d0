//! The service's metrics, and its log of store failures.

mod conflicts;
mod recent_claims;

use keywell_domain::{Claimed, DeviceRef, FormatError};
use keywell_store::Throttle;
use metrics::{Counter, Histogram, counter, histogram};

pub use self::recent_claims::ClaimCounts;
use self::{conflicts::ConflictLog, recent_claims::RecentClaims};
use crate::{Error, Result};

/// Registered once, so that each series exists from the start and costs one atomic add.
pub struct Telemetry {
    claims_with_key: Counter,
    claims_with_fallback: Counter,
    claims_empty: Counter,
    claims_failed: Counter,
    issued_keys: Counter,
    drained_devices: Counter,
    pub burnt_keys: Counter,
    pub uploaded_keys: Counter,
    pub refused_reuploads: Counter,
    pub rejected_uploads: Counter,
    pub conflict_log: ConflictLog,
    pub recent_claims: RecentClaims,
    pub writes: Counter,
    pub written_bytes: Counter,
    pub conflicts: Counter,
    pub torn_reads: Counter,
    pub queued: Counter,
    pub shed: Counter,
    pub feed_scans: Counter,
    pub claim_seconds: Histogram,
    pub load_seconds: Histogram,
    pub write_seconds: Histogram,
}

macro_rules! described {
    ($name:literal, $help:literal $(, $label:literal => $value:expr)?) => {{
        metrics::describe_counter!($name, $help);
        counter!($name $(, $label => $value)?)
    }};
}

impl Telemetry {
    pub fn register() -> Self {
        let claims = |outcome: &'static str| described!("keywell_claims_total", "Devices claimed from", "outcome" => outcome);
        metrics::describe_histogram!("keywell_claim_seconds", "Time to answer a claim request");
        metrics::describe_histogram!("keywell_store_seconds", "Time of a batch in the store");
        described!("keywell_store_errors_total", "Reads and writes that failed").increment(0);
        described!("keywell_damaged_reads_total", "Reads that met a damaged device").increment(0);
        described!("keywell_damaged_files_total", "Damaged files of the embedded store")
            .increment(0);
        Self {
            claims_with_key: claims("key"),
            claims_with_fallback: claims("fallback"),
            claims_empty: claims("empty"),
            claims_failed: claims("error"),
            issued_keys: described!("keywell_issued_keys_total", "One-time keys handed out"),
            drained_devices: described!(
                "keywell_drained_devices_total",
                "Times that a claim took a device's last one-time key"
            ),
            burnt_keys: described!(
                "keywell_burnt_keys_total",
                "Keys withheld after a write of unknown outcome, or spent for a caller who had gone"
            ),
            uploaded_keys: described!("keywell_uploaded_keys_total", "One-time keys stored"),
            refused_reuploads: described!(
                "keywell_refused_reuploads_total",
                "Spent keys that were uploaded again, and not stored"
            ),
            rejected_uploads: described!(
                "keywell_rejected_uploads_total",
                "Uploads that broke a rule"
            ),
            feed_scans: described!(
                "keywell_feed_scans_total",
                "Times that a reader of counts fell so far behind that it had to scan"
            ),
            conflict_log: ConflictLog::default(),
            recent_claims: RecentClaims::new(),
            writes: described!("keywell_store_writes_total", "Conditional writes of records"),
            written_bytes: described!("keywell_store_written_bytes_total", "Bytes in those writes"),
            conflicts: described!("keywell_store_conflicts_total", "Writes that lost a race"),
            torn_reads: described!("keywell_store_torn_reads_total", "Reads that mixed two writes"),
            queued: described!("keywell_queued_total", "Requests that had to wait their turn"),
            shed: described!("keywell_shed_total", "Requests refused under overload"),
            claim_seconds: histogram!("keywell_claim_seconds"),
            load_seconds: histogram!("keywell_store_seconds", "operation" => "load"),
            write_seconds: histogram!("keywell_store_seconds", "operation" => "write"),
        }
    }

    pub fn count_shed_claims(&self, claims: u64) {
        self.claims_failed.increment(claims);
        self.recent_claims.add(ClaimCounts { claims, ..ClaimCounts::default() });
    }

    pub fn count_claims(&self, answers: &[Result<Claimed>], drained: u64) {
        let (mut with_key, mut with_fallback, mut empty, mut failed, mut issued) = (0, 0, 0, 0, 0);
        for answer in answers {
            let Ok(keys) = answer else {
                failed += 1;
                continue;
            };
            match keys.iter().filter(|key| !key.is_fallback).count() as u64 {
                0 if keys.is_empty() => empty += 1,
                0 => with_fallback += 1,
                one_time_keys => (with_key, issued) = (with_key + 1, issued + one_time_keys),
            }
        }
        self.claims_with_key.increment(with_key);
        self.claims_with_fallback.increment(with_fallback);
        self.claims_empty.increment(empty);
        self.claims_failed.increment(failed);
        self.issued_keys.increment(issued);
        self.drained_devices.increment(drained);
        let (claims, answered) = (answers.len() as u64, with_key + with_fallback);
        self.recent_claims.add(ClaimCounts { claims, answered, misses: empty, drained });
    }
}

pub fn note_store_failure(error: &dyn std::fmt::Display) {
    static THROTTLE: Throttle = Throttle::new(1, 5);
    counter!("keywell_store_errors_total").increment(1);
    if THROTTLE.allows() {
        tracing::warn!(%error, "the store failed");
    }
}

/// One unreadable record must not stop the counts of all the others.
pub fn skip_damaged<T>(device: &DeviceRef, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(error)) => {
            note_damaged_device(device, error);
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Pairs each device with its result, as [`skip_damaged`] leaves it.
pub fn without_damaged<T>(
    devices: &[DeviceRef],
    results: Vec<Result<T>>,
) -> Result<Vec<(DeviceRef, T)>> {
    let mut whole = Vec::with_capacity(devices.len());
    for (device, result) in devices.iter().zip(results) {
        whole.extend(skip_damaged(device, result)?.map(|it| (device.clone(), it)));
    }
    Ok(whole)
}

/// Counts each, and names a few a second, since every transaction may meet the same one.
pub fn note_damaged_device(device: &DeviceRef, error: FormatError) {
    static THROTTLE: Throttle = Throttle::new(100, 1);
    counter!("keywell_damaged_reads_total").increment(1);
    if THROTTLE.allows() {
        let (user_id, device_id) = device.ids();
        tracing::error!(?user_id, ?device_id, %error, "a device is left out until `keywell device reset`");
    }
}
