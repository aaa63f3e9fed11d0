//! What `adopt` and `leave` share: their steps' retries, and their totals.

use keywell_proto::v1;
use keywell_store::{Backoff, Throttle};
use serde_json::{Value, json};
use tonic::{Code, Response, Status};

use crate::operator::plainly;

const BACKOFF: Backoff = Backoff::millis(500, 8000);
/// About half a minute, in which a replica or the homeserver can restart.
const ATTEMPTS: u32 = 8;
const MAX_KEPT_FAILURES: usize = 1000;

pub async fn insist<T>(
    mut step: impl AsyncFnMut() -> Result<Response<T>, Status>,
) -> anyhow::Result<T> {
    let mut failures = 0;
    loop {
        let status = match step().await {
            Ok(answer) => return Ok(answer.into_inner()),
            Err(status) => status,
        };
        let may_pass = matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Internal);
        if !may_pass || failures + 1 == ATTEMPTS {
            return Err(plainly(status));
        }
        tokio::time::sleep(BACKOFF.after(failures)).await;
        failures += 1;
    }
}

#[derive(Default)]
pub struct Totals {
    pub devices: u64,
    pub one_time_keys: u64,
    pub failures: u64,
    first_failures: Vec<Value>,
}

impl Totals {
    /// Each failure goes to standard error at once, since there may be millions.
    pub fn add(&mut self, moved: v1::Moved) {
        (self.devices, self.one_time_keys) =
            (self.devices + moved.devices, self.one_time_keys + moved.one_time_keys);
        for v1::UserFailure { user_id, error } in moved.failures {
            let reason = error.unwrap_or_default().message.replace(char::is_control, " ");
            eprintln!("{user_id:?}: {reason}");
            self.failures += 1;
            if self.first_failures.len() < MAX_KEPT_FAILURES {
                self.first_failures.push(json!({"user_id": user_id, "reason": reason}));
            }
        }
    }

    pub fn text(&self) -> String {
        format!("{} devices with {} one-time keys", self.devices, self.one_time_keys)
    }

    /// As a bar's message on a terminal, and otherwise in the log.
    pub fn show(&self, bar: &indicatif::ProgressBar) {
        static THROTTLE: Throttle = Throttle::new(1, 10);
        bar.set_message(self.text());
        if bar.is_hidden() && THROTTLE.allows() {
            tracing::info!(devices = self.devices, one_time_keys = self.one_time_keys, "so far");
        }
    }

    pub fn json(&self) -> Value {
        json!({
            "devices": self.devices, "one_time_keys": self.one_time_keys,
            "failures": self.failures, "first_failures": self.first_failures,
        })
    }
}
