//! Sends the first waiting transaction until the bridge has it, or it proves to be at fault.

mod batch_size;
mod compose;
mod freeze;
mod trial;

use std::time::Duration;

use bytes::Bytes;
use keywell_keys::{Cursor, Feed};
use keywell_store::{Backoff, Bookmark, Lease, Shard, Stored, now_ms};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

pub use self::batch_size::BatchSize;
use self::trial::Trial;
use crate::{
    Error, PROBE_PREFIX, Relay, Result, Undelivered,
    json::{body::Body, split::split},
    monitor, note_store_failure,
    queue::{
        aside::{Aside, Label},
        front::{Failure, Front, Frozen, FrozenBody},
    },
};

const BACKOFF: Backoff = Backoff::millis(250, 30_000);
const PING_POLL: Duration = Duration::from_millis(250);
/// At shutdown, so that a transaction the bridge is about to confirm isn't sent to it again.
const LAST_ANSWER_PATIENCE: Duration = Duration::from_secs(5);
/// Only a save shows that an operator skipped a transaction, so bookmarks do for no longer.
const SAVE_EVERY: Duration = Duration::from_secs(1);
const TOO_LARGE: u16 = 413;

/// Works from the stored state. When that changes under it, it ends, and a new one resumes.
pub struct Courier<'a> {
    relay: &'a Relay,
    lease: &'a dyn Lease,
    stop: &'a CancellationToken,
    state: Stored<Front>,
    unsaved: bool,
    saved_at: Instant,
    /// The state is ahead of the stored one by what only the bookmark has.
    is_bookmarked: bool,
    bookmark_order: u64,
    /// The pages before this entry are deleted, or are garbage.
    pages_from: u64,
    /// How long the bridge has lately taken to confirm a transaction.
    answer_time: Option<Duration>,
    feed: Feed,
    trial: Trial,
    complaint: String,
    pauses: u32,
}

impl<'a> Courier<'a> {
    pub async fn resume(
        relay: &'a Relay,
        lease: &'a dyn Lease,
        stop: &'a CancellationToken,
    ) -> Result<Self> {
        let mut state = relay.queue().front().await?;
        let pages_from = state.value.next;
        let bookmark = relay.store().read_bookmark().await?.unwrap_or_default();
        state.value.confirm_through(&bookmark.id);
        state.value.confirm_through(&relay.last_confirmed.lock());
        // Without one that can be read, the bridge is told every count again.
        let cursor = Cursor::decode(&state.value.cursor).unwrap_or_default();
        let feed = relay.control.keys.count_feed().reader(cursor, Shard::ALL);
        Ok(Self {
            relay,
            lease,
            stop,
            // Writing it again shuts out the previous holder's write, if that is still on its way.
            unsaved: true,
            saved_at: Instant::now(),
            is_bookmarked: false,
            bookmark_order: bookmark.order,
            pages_from,
            answer_time: None,
            state,
            feed: feed.with_reminders(relay.reminders.clone()),
            trial: Trial::default(),
            complaint: String::new(),
            pauses: 0,
        })
    }

    pub async fn run(mut self) -> Result<()> {
        loop {
            let mut filled = Ok(());
            if self.state.value.outbox.is_empty() && !self.stop.is_cancelled() {
                filled = self.fill_outbox().await;
            }
            // One write confirms the last transactions and freezes the next, if there are any.
            let must_save = std::mem::take(&mut self.unsaved)
                || (self.is_bookmarked && self.stop.is_cancelled());
            if must_save && !self.save().await? {
                return Ok(());
            }
            filled?;
            if self.stop.is_cancelled() {
                return Ok(());
            }
            // The store may forget a bookmark, and must then still have the bodies behind it.
            let garbage = match self.is_bookmarked {
                true => Vec::new(),
                false => std::mem::take(&mut self.state.value.garbage),
            };
            let store = self.relay.store();
            let sweep =
                futures_util::future::try_join_all(garbage.iter().map(|item| item.delete(store)));
            let (swept, sent) = tokio::join!(sweep, self.send_batch());
            if swept.is_err() {
                self.state.value.garbage.extend(garbage);
            }
            if !sent? {
                return Ok(());
            }
        }
    }

    /// Says whether the stored state is still this courier's.
    async fn save(&mut self) -> Result<bool> {
        (self.saved_at, self.is_bookmarked) = (Instant::now(), false);
        Ok(self.state.write(self.relay.store()).await?)
    }

    /// Answers as [`Self::send_or_wait`]. It goes on until the store must be written, so that no transaction waits for a sweep.
    async fn send_batch(&mut self) -> Result<bool> {
        while self.send_or_wait().await? {
            let has_next = self.is_bookmarked && !self.state.value.outbox.is_empty();
            if !has_next || self.unsaved || self.stop.is_cancelled() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Says whether the stored state is still this courier's.
    async fn send_or_wait(&mut self) -> Result<bool> {
        let Some(frozen) = self.state.value.outbox.front().cloned() else {
            self.wait_for_work().await;
            return Ok(true);
        };
        let ping = match self.state.value.failure {
            Some(_) => Some(self.relay.queue().last_ping().await?),
            None => None,
        };
        let obstacle = match self.advance(&frozen).await {
            Ok(None) => return Ok(true),
            Ok(Some(obstacle)) => obstacle,
            Err(error @ Error::AsideFull(_)) => Failure::new(None, &error),
            Err(error) => return Err(error),
        };
        tracing::warn!(transaction = frozen.id, error = obstacle.message, retry_in = ?BACKOFF.after(self.pauses), "not delivered");
        let failure = &mut self.state.value.failure;
        if failure.as_ref().is_none_or(|failure| failure.status != obstacle.status) {
            let since_ms = failure.as_ref().unwrap_or(&obstacle).since_ms;
            *failure = Some(Failure { since_ms, ..obstacle });
            if !self.save().await? {
                return Ok(false);
            }
        }
        self.back_off(ping).await?;
        Ok(self.relay.queue().front().await?.version == self.state.version)
    }

    /// Takes one step with the first transaction. A failure calls for a pause.
    async fn advance(&mut self, frozen: &Frozen) -> Result<Option<Failure>> {
        let store = self.relay.store();
        let body = match (frozen.body.read(store).await, &frozen.body) {
            (Err(Error::Damaged(error)), FrozenBody::Blob(blob)) => {
                let remains = blob.chunks().remains(store).await?;
                return self.set_aside(frozen, &remains, error.to_string()).await.map(|()| None);
            }
            (body, _) => body?,
        };
        let source = self.state.value.source.as_ref().and_then(|source| source.body.blob());
        let is_as_stored = source.is_some() && source == frozen.body.blob();
        if frozen.is_damaged || (is_as_stored && Body::parse(&body).is_err()) {
            let reason = "a transaction's JSON is damaged".into();
            return self.set_aside(frozen, &body, reason).await.map(|()| None);
        }
        let mut full = None;
        if self.trial.wants_probe() {
            let taken = self.probe().await?;
            self.trial.note_probe(taken);
            if self.trial.is_conclusive() {
                match self.isolate(frozen, &body).await {
                    // The bridge may have been mended, so it is still offered the item.
                    Err(error @ Error::AsideFull(_)) => full = Some(error),
                    isolated => return isolated.map(|()| None),
                }
            }
        }
        let started = Instant::now();
        let sent = self.put(&frozen.id, body.clone()).await?;
        monitor::count_attempt(&sent);
        let Err(error) = sent else {
            self.confirm(frozen, started.elapsed()).await;
            return Ok(None);
        };
        let status = if let Undelivered::Refused(status, _) = error { Some(status) } else { None };
        if status == Some(TOO_LARGE) && self.halve(&body).await? {
            self.relay.batch_size.lock().note_too_large(&body);
            self.trial.reset();
            return Ok(None);
        }
        self.trial.note_failure(&error);
        self.complaint = error.to_string();
        full.map_or(Ok((!self.trial.may_hurry()).then(|| Failure::new(status, &error))), Err)
    }

    async fn confirm(&mut self, frozen: &Frozen, took: Duration) {
        if self.state.value.failure.is_some() {
            tracing::info!(transaction = frozen.id, "the bridge answers again");
        }
        self.relay.last_confirmed.lock().clone_from(&frozen.id);
        self.answer_time = Some(self.answer_time.map_or(took, |usual| (usual * 3 + took) / 4));
        self.replace_first(Vec::new());
        self.trial.reset();
        // Before the next one goes: after a crash, a bridge may know only the last ID that it got.
        let has_next = !self.state.value.outbox.is_empty();
        if has_next && self.saved_at.elapsed() < SAVE_EVERY && self.bookmark(frozen).await {
            (self.unsaved, self.is_bookmarked) = (false, true);
        }
    }

    /// Says whether it was written.
    async fn bookmark(&mut self, frozen: &Frozen) -> bool {
        // By the clock, so that a replica that was paused doesn't undo its successor's.
        self.bookmark_order = (self.bookmark_order + 1).max(now_ms() * 1000);
        let bookmark = Bookmark { order: self.bookmark_order, id: frozen.id.clone() };
        let written = self.relay.store().write_bookmark(&bookmark).await;
        written.inspect_err(|error| note_store_failure(error)).is_ok()
    }

    async fn probe(&self) -> Result<bool> {
        let id = format!("{PROBE_PREFIX}{:032x}", rand::random::<u128>());
        let taken = self.put(&id, Bytes::from_static(br#"{"events":[]}"#)).await?.is_ok();
        let outcome = if taken { "taken" } else { "failed" };
        metrics::counter!(monitor::PROBES, "outcome" => outcome).increment(1);
        Ok(taken)
    }

    async fn isolate(&mut self, frozen: &Frozen, body: &[u8]) -> Result<()> {
        if !self.halve(body).await? {
            self.set_aside(frozen, body, self.complaint.clone()).await?;
        }
        self.trial.reset_warily();
        Ok(())
    }

    /// Says whether there was anything to cut between.
    async fn halve(&mut self, body: &[u8]) -> Result<bool> {
        let Ok(Some(halves)) = split(body) else { return Ok(false) };
        let mut inline = self.state.value.frozen().skip(1).map(|(it, _)| it.inline_bytes()).sum();
        let mut parts = Vec::new();
        for half in halves {
            let part = Frozen::of(self.relay.store(), half, inline).await?;
            inline += part.inline_bytes();
            parts.push(part);
        }
        self.replace_first(parts);
        Ok(true)
    }

    async fn set_aside(&mut self, frozen: &Frozen, body: &[u8], reason: String) -> Result<()> {
        self.check_is_current().await?;
        let homeserver_id = self.state.value.source.as_ref().map(|it| it.homeserver_id.clone());
        let label = Label { homeserver_id, ..Label::new(frozen.id.clone(), reason) };
        Aside(self.relay.store()).add(label, body, self.relay.settings.aside).await?;
        self.replace_first(Vec::new());
        Ok(())
    }

    /// A courier that was replaced finds bodies and pages gone that its successor has delivered.
    async fn check_is_current(&self) -> Result<()> {
        let is_current = self.relay.queue().front().await?.version == self.state.version;
        is_current.then_some(()).ok_or(Error::TimedOut)
    }

    fn replace_first(&mut self, parts: Vec<Frozen>) {
        self.state.value.replace_first(parts);
        (self.unsaved, self.pauses) = (true, 0);
    }

    async fn put(&self, id: &str, body: Bytes) -> Result<Result<(), Undelivered>> {
        if !self.lease.is_held() {
            return Err(Error::TimedOut);
        }
        let give_up = async {
            self.stop.cancelled().await;
            sleep(LAST_ANSWER_PATIENCE).await;
        };
        Ok(tokio::select! {
            biased;
            sent = self.relay.bridge.put_transaction(id, body) => sent,
            () = give_up => Err(Undelivered::Unreachable("keywell stopped waiting, to shut down".into())),
        })
    }

    /// A ping since `ping`, which was read before the attempt, cuts the pause short.
    async fn back_off(&mut self, ping: Option<u64>) -> Result<()> {
        let until = Instant::now() + BACKOFF.after(self.pauses);
        self.pauses = self.pauses.saturating_add(1);
        while Instant::now() < until
            && self.stop.run_until_cancelled(sleep(PING_POLL)).await.is_some()
        {
            if ping.is_some() && ping != Some(self.relay.queue().last_ping().await?) {
                self.pauses = 0;
                break;
            }
        }
        Ok(())
    }

    async fn wait_for_work(&mut self) {
        tokio::select! {
            biased;
            () = self.feed.wait() => {}
            () = self.relay.control.appended.notified() => {}
            () = self.stop.cancelled() => {}
        }
    }
}
