//! Freezes the next transactions: the homeserver's, if some wait, with the counts that changed.

use std::time::Duration;

use bytes::Bytes;
use keywell_domain::{Counts, DeviceRef};
use keywell_keys::FeedBatch;
use keywell_store::fitting;

use super::Courier;
use crate::{
    Error, Result,
    json::body::Body,
    monitor,
    queue::{
        aside::{self, Aside, Label},
        end::End,
        front::{Frozen, FrozenBody, Garbage},
        page::{PAGE_ENTRIES, Page},
        transaction::Transaction,
    },
};

/// Counts wait behind a batch, and its own figures age, so it is what the bridge takes in this time.
const BATCH_TIME: Duration = Duration::from_millis(200);
const MAX_BATCH_BYTES: usize = 128 << 10;

type Changes = [(DeviceRef, Option<Counts>)];

impl Courier<'_> {
    /// After a failure the state is still fit to save, but the feed must be dropped.
    pub async fn fill_outbox(&mut self) -> Result<()> {
        let mut entries = self.next_batch().await?;
        if entries.is_empty() && self.unsaved && !self.feed.is_due() {
            // More is likely to follow at once, and then one write will do for both.
            tokio::select! {
                biased;
                () = self.feed.wait_until_due() => {}
                () = self.relay.control.appended.notified() => entries = self.next_batch().await?,
            }
        }
        let mut bodies = Vec::new();
        for entry in &entries {
            bodies.push(match entry.body.read(self.relay.store()).await {
                Err(Error::Damaged(_)) => Bytes::new(),
                json => json?,
            });
        }
        let mut batch = FeedBatch::default();
        // Counts ride with the first transaction, so they wait if that is to be set aside.
        if self.feed.is_due() && bodies.first().is_none_or(|json| Body::parse(json).is_ok()) {
            let limit = self.relay.batch_size.lock().next();
            batch = self.feed.round(limit).await?;
            metrics::gauge!(monitor::FEED_LAG).set(batch.lag);
        }
        if !entries.is_empty() {
            self.freeze_entries(entries, &bodies, &batch.changes).await?;
        } else if batch.changes.iter().any(|(_, counts)| counts.is_some()) {
            self.freeze_counts(&batch.changes).await?;
        }
        if batch.cursor_moved || !batch.changes.is_empty() {
            (self.state.value.cursor, self.unsaved) = (batch.cursor.encode(), true);
        }
        Ok(())
    }

    async fn freeze_counts(&mut self, changes: &Changes) -> Result<()> {
        let draft = self.relay.draft(Body::default(), 0);
        let composed = self.relay.compose(draft, &mut Default::default(), changes).await?;
        let frozen = Frozen::of(self.relay.store(), composed, 0).await?;
        self.state.value.outbox.push_back(frozen);
        self.note_frozen();
        Ok(())
    }

    async fn freeze_entries(
        &mut self,
        entries: Vec<Transaction>,
        bodies: &[Bytes],
        mut changes: &Changes,
    ) -> Result<()> {
        let (relay, mut drafts) = (self.relay, Vec::new());
        for (entry, json) in entries.iter().zip(bodies) {
            // The figures in an item that was set aside are keywell's own, and no report to learn from.
            let is_report = aside::number_of(&entry.homeserver_id).is_none();
            let received_ms = if is_report { entry.received_ms } else { 0 };
            drafts.push(Body::parse(json).ok().map(|body| relay.draft(body, received_ms)));
        }
        let mut heads = relay.heads_for(&drafts).await;
        for ((entry, json), draft) in entries.into_iter().zip(bodies).zip(drafts) {
            let frozen = match draft {
                Some(draft) => {
                    let composed = relay.compose(draft, &mut heads, changes).await?;
                    Frozen::of(relay.store(), composed, self.state.value.inline_bytes()).await?
                }
                // It goes to the front as it is, and is set aside from there.
                None => {
                    let text = || FrozenBody::Inline(String::from_utf8_lossy(json).into());
                    let body = entry.body.blob().map_or_else(text, FrozenBody::Blob);
                    Frozen { is_damaged: body.blob().is_none(), ..Frozen::new(body) }
                }
            };
            changes = &[];
            self.state.value.push(frozen, entry);
            self.note_frozen();
        }
        Ok(())
    }

    fn note_frozen(&mut self) {
        self.feed.stay_alert();
        self.unsaved = true;
    }

    /// The entries to freeze with one write. The first may have any size.
    async fn next_batch(&mut self) -> Result<Vec<Transaction>> {
        let mut entries = self.next_entries().await?;
        let most = match self.answer_time {
            Some(time) => (BATCH_TIME.as_micros() / time.as_micros().max(1)) as usize,
            None => 1,
        };
        let sizes = entries.iter().take(most.min(PAGE_ENTRIES as usize)).map(|it| it.body.len());
        entries.truncate(fitting(sizes, MAX_BATCH_BYTES));
        Ok(entries)
    }

    async fn next_entries(&mut self) -> Result<Vec<Transaction>> {
        let queue = self.relay.queue();
        loop {
            let (end, next) = (queue.end().await?.value, self.state.value.next);
            self.discard_pages(&end);
            match queue.entries_from(&end, next).await {
                Err(Error::Damaged(_)) if next < end.first() => self.pass_damage(&end).await?,
                entries => {
                    if next == end.next {
                        // The sizes in a damaged page are unknown, and must not count for ever.
                        self.state.value.total_bytes = end.total_bytes;
                    }
                    return entries;
                }
            }
        }
    }

    /// Only once the queue has let go of a page too, or an append could write it after its deletion.
    fn discard_pages(&mut self, end: &End) {
        let until = self.state.value.next.min(end.first());
        self.pages_from = self.pages_from.min(until);
        while Page::of(self.pages_from).end() <= until {
            let page = Page::of(self.pages_from);
            self.state.value.garbage.push(Garbage::Page(page));
            (self.pages_from, self.unsaved) = (page.end(), true);
        }
    }

    /// Sets the page aside, and moves on to its next whole entry or to its end.
    async fn pass_damage(&mut self, end: &End) -> Result<()> {
        let (queue, first) = (self.relay.queue(), self.state.value.next);
        let page = Page::of(first);
        let raw = page.raw(&*queue.store).await?;
        self.check_is_current().await?;
        let whole = page.entries(&raw).into_iter().map(|entry| entry.number);
        let next =
            whole.filter(|number| *number > first).min().unwrap_or(page.end().min(end.first()));
        let reason = format!(
            "a page of the log is damaged: {} of its transactions can't be read, and follow if their bodies can be found",
            next - first
        );
        let origin = format!("page-{first}");
        let label = Label { origin, homeserver_id: None, reason, is_damaged_page: true };
        Aside(&*queue.store).add(label, &raw, self.relay.settings.aside).await?;
        self.state.value.next = next;
        if !self.save().await? {
            return Err(Error::TimedOut);
        }
        self.relay.control.found_damage.notify_one();
        Ok(())
    }
}
