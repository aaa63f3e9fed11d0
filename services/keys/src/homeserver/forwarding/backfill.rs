//! Sends the stored devices of which the homeserver lacks keys, or else queues them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{UPLOAD_PATIENCE, retries::Admission};
use crate::{HomeserverSync, Result};

const DEVICES_A_PAGE: usize = 500;
const DEVICES_AT_ONCE: usize = 64;

#[derive(Clone, Debug)]
pub struct BackfillPage {
    pub scanned: u64,
    pub queued: u64,
    /// Some found no room, so the step must be repeated.
    pub is_queue_full: bool,
    /// Where the next step starts; `None` at the end.
    pub next: Option<Vec<u8>>,
}

impl HomeserverSync {
    /// Takes one step, from the `next` of another or, if `from` is empty, from the start.
    pub async fn queue_unforwarded(&self, from: &[u8]) -> Result<BackfillPage> {
        let store = &*self.executor.store;
        let page = self.executor.scan_from(from, DEVICES_A_PAGE).await?;
        let unshared = page.heads.into_iter().filter(|(_, head)| head.may_have_unshared_keys());
        let devices = unshared.map(|(device, _)| device).collect();
        let is_down = &AtomicBool::new(self.homeserver.is_none());
        let additions =
            stream::iter(self.request_forwarding(devices).await?).map(|device| async move {
                if !is_down.load(Relaxed) {
                    let Err(error) = self.attempt_forwarding(&device, UPLOAD_PATIENCE).await else {
                        return Ok(true);
                    };
                    is_down.fetch_or(error.is_temporary(), Relaxed);
                }
                self.forwarder.retries.add(store, &device, Admission::Backfill).await
            });
        let added: Vec<bool> = additions.buffer_unordered(DEVICES_AT_ONCE).try_collect().await?;
        Ok(BackfillPage {
            scanned: page.scanned as u64,
            queued: added.iter().filter(|is_queued| **is_queued).count() as u64,
            is_queue_full: added.contains(&false),
            next: page.next,
        })
    }
}
