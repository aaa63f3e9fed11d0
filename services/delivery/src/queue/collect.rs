//! Deletes the bodies and pages that a crash left behind.
//!
//! A body is stored before the queue names it, so one that looks unused may be about to be named.
//! Before it goes, both ends of the queue are written anew: whoever stored it then finds that, and
//! stores it again.

use std::time::Duration;

use keywell_store::{Backoff, StoreError};
use tokio::time::{sleep, timeout};

use super::{
    Queue,
    aside::{Aside, Label},
    blob::QUEUED,
    page::Page,
};
use crate::{
    Relay, Result,
    chunks::{Bodies, note_chunk},
    monitor,
};

const INTERVAL: Duration = Duration::from_secs(24 * 3600);
const BACKOFF: Backoff = Backoff(Duration::from_secs(10), INTERVAL);
const PAUSE_BETWEEN_PAGES: Duration = Duration::from_millis(100);
const MAX_SUSPECTS: usize = 10_000;
/// With more waiting, finding out what the queue names would cost too many reads.
const MAX_BACKLOG: u64 = 1000;

impl Relay {
    /// Looks now, after each damaged page, and once a day. Never returns.
    pub(crate) async fn collect(&self) {
        let mut failures = 0;
        loop {
            let next = match self.collect_once().await.and(self.control.mailbox.collect().await) {
                Ok(()) => INTERVAL,
                Err(error) => {
                    tracing::debug!(%error, "unused bodies stay for now");
                    BACKOFF.after(failures)
                }
            };
            failures = if next == INTERVAL { 0 } else { failures + 1 };
            timeout(next, self.control.found_damage.notified()).await.ok();
        }
    }

    async fn collect_once(&self) -> Result<()> {
        let aside = Aside(self.store());
        let damaged_pages = aside.index().await?.value.damaged_pages;
        // It must be past the last of those pages, which fails here until it is.
        let delivered = self.queue().drop_named(&mut Bodies::new()).await?;
        let (mut suspects, mut next) = (Bodies::new(), Some(Vec::new()));
        while let Some(from) = next {
            let page = self.store().register_names("transactions/", &from).await?;
            for name in &page.names {
                note_chunk(&mut suspects, QUEUED, name);
                if let Some(page) = Page::named(name).filter(|it| it.end() <= delivered) {
                    page.delete(self.store()).await?;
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

    async fn remove_unused(&self, mut suspects: Bodies) -> Result<()> {
        let store = self.store();
        self.queue().drop_named(&mut suspects).await?;
        if !suspects.is_empty() {
            // Spares other replicas' bodies in flight a second write.
            store.give_way(self.control.keys.request_timeout()).await;
            self.queue().drop_named(&mut suspects).await?;
        }
        if suspects.is_empty() {
            return Ok(());
        }
        self.queue().fence().await?;
        self.queue().drop_named(&mut suspects).await?;
        let index = Aside(store).index().await?.value;
        for blob in suspects.into_values() {
            let body = blob.remains(store).await?;
            if body.is_empty() {
                continue;
            }
            if index.damaged_pages > index.salvaged_pages {
                let origin = format!("body-{:016x}", blob.id);
                let reason = "found after a damaged page of the log".into();
                Aside(store).add(Label::new(origin, reason), &body, self.settings.aside).await?;
            }
            blob.delete(store).await?;
            metrics::counter!(monitor::COLLECTED).increment(1);
        }
        Ok(())
    }
}

impl Queue {
    /// Leaves the suspects that the queue doesn't name, and returns its first undelivered number.
    async fn drop_named(&self, suspects: &mut Bodies) -> Result<u64> {
        let (front, end) = (self.front().await?.value, self.end().await?.value);
        if end.next.saturating_sub(front.next) > MAX_BACKLOG {
            return Err(StoreError::new("the backlog is long").into());
        }
        front.blobs().for_each(|blob| _ = suspects.remove(&blob.id));
        let mut number = front.next;
        while number < end.next {
            for entry in self.entries_from(&end, number).await? {
                if let Some(blob) = entry.body.blob() {
                    suspects.remove(&blob.id);
                }
                number = entry.number + 1;
            }
        }
        Ok(front.next)
    }
}
