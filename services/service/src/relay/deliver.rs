//! Freezes the next transaction, stores it, and sends it until the bridge has it.

use std::time::Duration;

use bytes::Bytes;
use keywell_domain::FormatError;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{
    Relay, Undelivered,
    blob::Blob,
    body::Body,
    lease::Lease,
    log::{Delivery, Entry, Failure, Frozen, FrozenBody},
    monitor, now_ms,
    split::split,
};
use crate::{
    Cursor, Error, Feed, FeedBatch, Result, Shard,
    registers::{Stored, unencodable},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const PING_POLL: Duration = Duration::from_millis(250);
/// At shutdown, so that a transaction the bridge is about to confirm isn't sent to it again.
const LAST_ANSWER_PATIENCE: Duration = Duration::from_secs(5);
const TOO_LARGE: u16 = 413;

/// Works from the stored state. When that changes under it, it ends, and a new one resumes.
pub struct Courier<'a> {
    relay: &'a Relay,
    lease: &'a Lease,
    stop: &'a CancellationToken,
    state: Stored<Delivery>,
    unsaved: bool,
    feed: Feed,
    counts_per_transaction: usize,
    backoff: Duration,
}

impl<'a> Courier<'a> {
    pub async fn resume(
        relay: &'a Relay,
        lease: &'a Lease,
        stop: &'a CancellationToken,
    ) -> Result<Self> {
        let state = relay.log.delivery().await?;
        let cursor = &state.value.cursor;
        let cursor = if cursor.is_empty() { Cursor::default() } else { Cursor::decode(cursor)? };
        Ok(Self {
            relay,
            lease,
            stop,
            // Writing it again shuts out the previous holder's write, if that is still on its way.
            unsaved: true,
            state,
            feed: relay.keys.feed(cursor, Shard::ALL),
            counts_per_transaction: relay.settings.counts_per_transaction,
            backoff: FIRST_BACKOFF,
        })
    }

    pub async fn run(mut self) -> Result<()> {
        loop {
            if self.state.value.outbox.is_empty() && !self.stop.is_cancelled() {
                self.fill_outbox().await?;
            }
            // One write confirms the last transaction and freezes the next.
            if std::mem::take(&mut self.unsaved)
                && !self.state.write(&*self.relay.log.store).await?
            {
                return Ok(());
            }
            if self.stop.is_cancelled() {
                return Ok(());
            }
            let garbage = std::mem::take(&mut self.state.value.garbage);
            let log = &self.relay.log;
            let sweep =
                futures_util::future::try_join_all(garbage.iter().map(|item| log.delete(*item)));
            let (swept, sent) = tokio::join!(sweep, self.send_or_wait());
            if swept.is_err() {
                self.state.value.garbage.extend(garbage);
            }
            if !sent? {
                return Ok(());
            }
        }
    }

    /// Says whether the stored state is still this courier's.
    async fn send_or_wait(&mut self) -> Result<bool> {
        let Some(frozen) = self.state.value.outbox.front().cloned() else {
            self.wait_for_work().await;
            return Ok(true);
        };
        let ping = match self.state.value.failure {
            Some(_) => Some(self.relay.log.last_ping().await?),
            None => None,
        };
        let (status, message) = match self.relay.log.body(&frozen).await {
            Ok(body) => match self.attempt(&frozen.id, body).await? {
                None => return Ok(true),
                Some(error @ Undelivered::Refused(status, _)) => (Some(status), error.to_string()),
                Some(error) => (None, error.to_string()),
            },
            Err(error @ Error::Damaged(_)) => (None, error.to_string()),
            Err(error) => return Err(error),
        };
        tracing::warn!(transaction = frozen.id, error = message, retry_in = ?self.backoff, "not delivered");
        let failure = &mut self.state.value.failure;
        if failure.as_ref().is_none_or(|failure| failure.status != status) {
            let since_ms = failure.as_ref().map_or_else(now_ms, |failure| failure.since_ms);
            *failure = Some(Failure { since_ms, status, message });
            if !self.state.write(&*self.relay.log.store).await? {
                return Ok(false);
            }
        }
        self.back_off(ping).await?;
        Ok(self.relay.log.delivery().await?.version == self.state.version)
    }

    /// Returns the failure, unless the transaction was delivered or split.
    async fn attempt(&mut self, id: &str, body: Bytes) -> Result<Option<Undelivered>> {
        if !self.lease.is_held() {
            return Err(Error::TimedOut);
        }
        let give_up = async {
            self.stop.cancelled().await;
            sleep(LAST_ANSWER_PATIENCE).await;
        };
        let sent = tokio::select! {
            biased;
            sent = self.relay.bridge.put_transaction(id, body.clone()) => sent,
            () = give_up => Err(Undelivered::Unreachable("keywell stopped waiting, to shut down".into())),
        };
        monitor::count_attempt(&sent);
        let mut parts = Vec::new();
        match sent {
            Ok(()) => {}
            Err(error @ Undelivered::Refused(TOO_LARGE, _)) => {
                let Some(halves) = split(&body).map_err(unencodable)? else {
                    return Ok(Some(error));
                };
                for half in halves {
                    let blob = Blob::write(&*self.relay.log.store, half.as_bytes()).await?;
                    parts.push(Frozen::new(FrozenBody::Blob(blob)));
                }
                if self.state.value.source.is_none() {
                    self.counts_per_transaction = (self.counts_per_transaction / 2).max(16);
                }
            }
            Err(error) => return Ok(Some(error)),
        }
        if self.state.value.failure.is_some() {
            tracing::info!(transaction = id, "the bridge answers again");
        }
        self.state.value.replace_first(parts);
        (self.unsaved, self.backoff) = (true, FIRST_BACKOFF);
        Ok(None)
    }

    /// A ping since `ping`, which was read before the attempt, cuts the pause short.
    async fn back_off(&mut self, ping: Option<u64>) -> Result<()> {
        let until = Instant::now() + self.backoff;
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
        while Instant::now() < until
            && self.stop.run_until_cancelled(sleep(PING_POLL)).await.is_some()
        {
            if ping.is_some() && ping != Some(self.relay.log.last_ping().await?) {
                self.backoff = FIRST_BACKOFF;
                break;
            }
        }
        Ok(())
    }

    async fn wait_for_work(&mut self) {
        tokio::select! {
            biased;
            () = self.feed.wait() => {}
            () = self.relay.appended.notified() => {}
            () = self.stop.cancelled() => {}
        }
    }

    async fn fill_outbox(&mut self) -> Result<()> {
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
                // It then fails visibly at the front of the log, where an operator can skip it.
                Err(Error::Damaged(_)) => {
                    self.load_outbox(Frozen::new(FrozenBody::Blob(stored.body)), entry);
                    return Ok(());
                }
                json => json?,
            },
            None => Bytes::from_static(b"{}"),
        };
        let mut batch = FeedBatch::default();
        if self.feed.is_due() {
            batch = self.feed.round(self.counts_per_transaction).await?;
            monitor::set_feed_lag(batch.lag);
            if batch.cursor_moved || !batch.changes.is_empty() {
                (self.state.value.cursor, self.unsaved) = (batch.cursor.encode(), true);
            }
        }
        if entry.is_some() || batch.changes.iter().any(|(_, counts)| counts.is_some()) {
            let body =
                Body::parse(&json).map_err(|_| FormatError::Damaged("a transaction's JSON"))?;
            let received_ms = entry.as_ref().map_or(0, |entry| entry.received_ms);
            let frozen =
                log.freeze(self.relay.compose(body, received_ms, &batch.changes).await?).await?;
            self.load_outbox(frozen, entry);
        }
        Ok(())
    }

    fn load_outbox(&mut self, frozen: Frozen, source: Option<Entry>) {
        self.feed.stay_alert();
        self.state.value.outbox.push_back(frozen);
        (self.state.value.source, self.unsaved) = (source, true);
    }

    async fn next_entry(&self) -> Result<Option<Entry>> {
        let log = &self.relay.log;
        let entries = log.entries_from(&log.queue().await?.value, self.state.value.next).await?;
        Ok(entries.into_iter().next())
    }
}
