//! Freezes the next transaction: the homeserver's, if one waits, with the counts that changed.

use bytes::Bytes;

use super::{
    aside::{self, Aside, Label},
    body::Body,
    deliver::Courier,
    log::{Entry, Frozen, FrozenBody, end_of_page},
    monitor,
};
use crate::{Error, FeedBatch, Result};

impl Courier<'_> {
    /// After a failure the state is still fit to save, but the feed must be dropped.
    pub async fn fill_outbox(&mut self) -> Result<()> {
        let log = &self.relay.log;
        let mut entry = self.next_entry().await?;
        if entry.is_none() && self.unsaved && !self.feed.is_due() {
            // More is likely to follow at once, and then one write will do for both.
            tokio::select! {
                biased;
                () = self.feed.wait_until_due() => {}
                () = self.relay.appended.notified() => entry = self.next_entry().await?,
            }
        }
        let json = match &entry {
            Some(stored) => match stored.body.read(&*log.store).await {
                Err(Error::Damaged(_)) => Bytes::new(),
                json => json?,
            },
            None => Bytes::from_static(b"{}"),
        };
        let Ok(body) = Body::parse(&json) else {
            // It goes to the front as it is, and is set aside from there.
            if let Some(entry) = entry {
                self.load_outbox(Frozen::new(FrozenBody::Blob(entry.body)), Some(entry));
            }
            return Ok(());
        };
        let mut batch = FeedBatch::default();
        if self.feed.is_due() {
            let limit = self.relay.batch_size.lock().next();
            batch = self.feed.round(limit).await?;
            monitor::set_feed_lag(batch.lag);
        }
        if entry.is_some() || batch.changes.iter().any(|(_, counts)| counts.is_some()) {
            // The figures in an item that was set aside are keywell's own, and no report to learn from.
            let is_report = |entry: &&Entry| aside::number_of(&entry.homeserver_id).is_none();
            let received_ms = entry.as_ref().filter(is_report).map_or(0, |entry| entry.received_ms);
            let composed = self.relay.compose(body, received_ms, &batch.changes).await?;
            self.load_outbox(log.freeze(composed, 0).await?, entry);
        }
        if batch.cursor_moved || !batch.changes.is_empty() {
            (self.state.value.cursor, self.unsaved) = (batch.cursor.encode(), true);
        }
        Ok(())
    }

    fn load_outbox(&mut self, frozen: Frozen, source: Option<Entry>) {
        self.feed.stay_alert();
        self.state.value.outbox.push_back(frozen);
        (self.state.value.source, self.unsaved) = (source, true);
    }

    async fn next_entry(&mut self) -> Result<Option<Entry>> {
        let log = &self.relay.log;
        loop {
            let (queue, next) = (log.queue().await?.value, self.state.value.next);
            let is_in_a_page = queue.recent.first().is_some_and(|first| next < first.number);
            match log.entries_from(&queue, next).await {
                Err(Error::Damaged(_)) if is_in_a_page => self.pass_damaged_page().await?,
                entries if next == queue.next => {
                    // The sizes in a damaged page are unknown, and must not count for ever.
                    self.state.value.total_bytes = queue.total_bytes;
                    return entries.map(|_| None);
                }
                entries => return Ok(entries?.into_iter().next()),
            }
        }
    }

    async fn pass_damaged_page(&mut self) -> Result<()> {
        let (log, first) = (&self.relay.log, self.state.value.next);
        let page = log.raw_page(first).await?;
        // A courier that was replaced finds pages gone that its successor has delivered.
        if log.delivery().await?.version != self.state.version {
            return Err(Error::TimedOut);
        }
        let reason = format!(
            "a page of the log is damaged: the {} transactions that it named follow, if their bodies can be found",
            end_of_page(first) - first
        );
        let origin = format!("page-{first}");
        let label = Label { origin, homeserver_id: None, reason, is_damaged_page: true };
        Aside(&*log.store).add(label, &page, self.relay.settings.aside).await?;
        self.state.value.pass_page();
        if !self.save().await? {
            return Err(Error::TimedOut);
        }
        self.relay.found_damage.notify_one();
        Ok(())
    }
}
