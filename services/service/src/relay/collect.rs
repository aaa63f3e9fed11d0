//! Deletes the bodies and pages that a crash left behind.
//!
//! A body is stored before the log names it, so one that looks unused may be about to be named.
//! Before it goes, both ends of the log are written anew: whoever stored it then finds that, and
//! stores it again.

use std::{collections::BTreeMap, time::Duration};

use keywell_store::StoreError;
use tokio::time::{sleep, timeout};

use super::{
    Relay,
    aside::{Aside, Label},
    blob::Blob,
    log::Log,
    monitor,
    page::Page,
};
use crate::Result;

const INTERVAL: Duration = Duration::from_secs(24 * 3600);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);
const PAUSE_BETWEEN_PAGES: Duration = Duration::from_millis(100);
const MAX_SUSPECTS: usize = 10_000;
/// With more waiting, finding out what the log names would cost too many reads.
const MAX_BACKLOG: u64 = 1000;

/// By ID.
type Suspects = BTreeMap<u64, Blob>;

impl Relay {
    /// Looks now, after each damaged page, and once a day. Never returns.
    pub(super) async fn collect(&self) {
        let mut pause = PAUSE_AFTER_FAILURE;
        loop {
            let next = match self.collect_once().await.and(self.mailbox.collect().await) {
                Ok(()) => INTERVAL,
                Err(error) => {
                    tracing::debug!(%error, "unused bodies stay for now");
                    pause
                }
            };
            pause = if next == INTERVAL { PAUSE_AFTER_FAILURE } else { (pause * 2).min(INTERVAL) };
            timeout(next, self.found_damage.notified()).await.ok();
        }
    }

    async fn collect_once(&self) -> Result<()> {
        let aside = Aside(&*self.log.store);
        let damaged_pages = aside.index().await?.value.damaged_pages;
        // It must be past the last of those pages, which fails here until it is.
        let delivered = self.log.drop_named(&mut Suspects::new()).await?;
        let (mut suspects, mut next) = (Suspects::new(), Some(Vec::new()));
        while let Some(from) = next {
            let page = self.log.store.register_names("transactions/", &from).await?;
            for name in &page.names {
                if let Some(blob) = Blob::of_chunk(name) {
                    let known = suspects.entry(blob.id).or_insert(blob);
                    known.bytes = known.bytes.max(blob.bytes);
                } else if let Some(page) = Page::named(name).filter(|it| it.end() <= delivered) {
                    page.delete(&*self.log.store).await?;
                }
            }
            next = page.next;
            if next.is_none() || suspects.len() >= MAX_SUSPECTS {
                self.remove_unused(std::mem::take(&mut suspects)).await?;
            }
            sleep(PAUSE_BETWEEN_PAGES).await;
        }
        aside.mark_salvaged(damaged_pages).await
    }

    async fn remove_unused(&self, mut suspects: Suspects) -> Result<()> {
        let store = &*self.log.store;
        self.log.drop_named(&mut suspects).await?;
        if !suspects.is_empty() && store.is_shared() {
            // Spares other replicas' bodies in flight a second write.
            sleep(self.keys.settings().request_timeout).await;
            self.log.drop_named(&mut suspects).await?;
        }
        if suspects.is_empty() {
            return Ok(());
        }
        self.log.fence().await?;
        self.log.drop_named(&mut suspects).await?;
        let index = Aside(store).index().await?.value;
        for blob in suspects.into_values() {
            let body = blob.remains(store).await?;
            if body.is_empty() {
                continue;
            }
            if index.damaged_pages > index.salvaged_pages {
                let origin = format!("body-{:016x}", blob.id);
                let reason = "found after a damaged page of the log".into();
                let label = Label { origin, reason, ..Label::default() };
                Aside(store).add(label, &body, self.settings.aside).await?;
            }
            blob.delete(store).await?;
            monitor::count_collected();
        }
        Ok(())
    }
}

impl Log {
    /// Leaves the suspects that the log doesn't name, and returns its first undelivered number.
    async fn drop_named(&self, suspects: &mut Suspects) -> Result<u64> {
        let (delivery, queue) = (self.delivery().await?.value, self.queue().await?.value);
        if queue.next.saturating_sub(delivery.next) > MAX_BACKLOG {
            return Err(StoreError::new("the backlog is long").into());
        }
        delivery.blobs().for_each(|blob| _ = suspects.remove(&blob.id));
        let mut number = delivery.next;
        while number < queue.next {
            for entry in self.entries_from(&queue, number).await? {
                if let Some(blob) = entry.body.blob() {
                    suspects.remove(&blob.id);
                }
                number = entry.number + 1;
            }
        }
        Ok(delivery.next)
    }
}
