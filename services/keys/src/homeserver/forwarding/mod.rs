//! Gives the homeserver the device keys and fallback keys that are stored here already.
//!
//! A record says what the homeserver lacks, and the queue only which records to look at again. So
//! an attempt always sends the current keys, and an upload that gets through never touches the queue.

mod attempt;
mod backfill;
mod retries;
mod retrying;

use std::{collections::HashMap, time::Duration};

use keywell_domain::DeviceRef;
use metrics::counter;
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use self::retries::{Admission, Retries};
pub use self::{backfill::BackfillPage, retries::RETRIES};
use crate::{Error, HomeserverSync, Result};

const UPLOADS_AT_ONCE: usize = 16;
/// How long an upload waits for its turn, and then again for the homeserver.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(3);
/// After the homeserver has failed, uploads go straight to the queue for this long.
const REST: Duration = Duration::from_secs(5);

/// Where an upload left the keys that belong on the homeserver. A text is the reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Forwarding {
    /// There is no homeserver, or the device was to stay here.
    Off,
    Done,
    /// They are in the queue of retries.
    Pending(String),
    /// They wait for the device's next upload, or for an operator.
    Deferred(String),
}

/// One replica's share of the work.
pub struct Forwarder {
    retries: Retries,
    turns: Semaphore,
    last_outage: Mutex<Option<(Instant, Error)>>,
    /// Users whose devices were lately shielded from the purge.
    shielded: Mutex<HashMap<String, Instant>>,
}

impl Default for Forwarder {
    fn default() -> Self {
        Self {
            retries: Retries::default(),
            turns: Semaphore::new(UPLOADS_AT_ONCE),
            last_outage: Mutex::default(),
            shielded: Mutex::default(),
        }
    }
}

fn count(outcome: &'static str) {
    counter!("keywell_forwards_total", "outcome" => outcome).increment(1);
}

impl HomeserverSync {
    /// Forwards a device that an upload has left waiting, or else queues it. `has_news` says that
    /// the upload may have changed what is to be sent.
    pub(crate) async fn forward_or_queue(&self, device: &DeviceRef, has_news: bool) -> Forwarding {
        let (keys, device) = (self.clone(), device.clone());
        // In a task, so that a caller who hangs up leaves no waiting device out of the queue.
        let task = self.executor.tasks.spawn(async move {
            let Err(reason) = keys.forward_briefly(&device).await else { return Forwarding::Done };
            let admission = if has_news { Admission::Afresh } else { Admission::IfAbsent };
            let queued = keys.forwarder.retries.add(&*keys.executor.store, &device, admission);
            let obstacle = match timeout(keys.executor.settings.request_timeout, queued).await {
                Ok(Ok(true)) => return Forwarding::Pending(reason.to_string()),
                Ok(Ok(false)) => "the queue of retries is full".into(),
                Ok(Err(error)) => error.to_string(),
                Err(_) => Error::TimedOut.to_string(),
            };
            count("deferred");
            Forwarding::Deferred(format!("{reason}. No retry is planned: {obstacle}"))
        });
        task.await.unwrap_or_else(|_| Forwarding::Deferred("The replica is shutting down".into()))
    }

    pub(crate) async fn forget_retries(&self, device: &DeviceRef) -> Result<()> {
        self.forwarder.retries.forget(&*self.executor.store, device).await
    }

    /// How many devices are in the queue of retries.
    pub async fn waiting_devices(&self) -> Result<u64> {
        self.forwarder.retries.len(&*self.executor.store).await
    }

    async fn forward_briefly(&self, device: &DeviceRef) -> Result<()> {
        let Forwarder { turns, last_outage, .. } = &*self.forwarder;
        let busy = |_| Error::Unavailable("Too many uploads wait for the homeserver".into());
        let _turn = timeout(UPLOAD_PATIENCE, turns.acquire()).await.map_err(busy)?;
        let outage = last_outage.lock().clone();
        if let Some((_, error)) = outage.filter(|(since, _)| since.elapsed() < REST) {
            return Err(error);
        }
        let result = self.attempt_forwarding(device, UPLOAD_PATIENCE).await;
        if let Err(error @ Error::Homeserver(_)) = &result
            && error.is_temporary()
        {
            *last_outage.lock() = Some((Instant::now(), error.clone()));
        }
        result
    }
}
