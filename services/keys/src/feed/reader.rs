//! One reader's way through the changes.

use std::{sync::Arc, time::Duration};

use keywell_domain::{Counts, DeviceRef, Head};
use keywell_store::{Changed, NoticeReader, Notices, Position, Shard};
use tokio::{sync::watch, time::Instant};

use super::{
    CountFeed,
    cursor::{Cursor, Origin, Scan},
    pending::Pending,
    reminders::Reminders,
};
use crate::{
    EventKind, HomeserverSync, Result, erasure::RECENT, executor::Executor,
    guards::identity::StoreId, skip_damaged,
};

/// Between batches. Under load this is what lets changes collapse, and bounds the feed's cost.
const ROUND: Duration = Duration::from_millis(50);
/// Once a change has waited this long, batches follow each other without that pause.
const HURRY_AFTER: Duration = Duration::from_secs(1);
const IDLE_AFTER: Duration = Duration::from_secs(10);
const MAX_PENDING: usize = 110_000;
const MAX_PAGES_A_ROUND: usize = 64;
/// Of IDs in a batch. A transaction repeats each up to four times, and stays under 1 MB.
const MAX_NAME_BYTES: usize = 128 << 10;
/// So that a quiet reader's cursor doesn't outlive the notices.
const CURSOR_REFRESH: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub struct FeedBatch {
    /// Each device's counts, or `None` if it was deleted. A later entry is the newer.
    pub changes: Vec<(DeviceRef, Option<Counts>)>,
    /// Where to resume once this batch is dealt with.
    pub cursor: Cursor,
    /// The cursor is worth keeping even if there are no changes.
    pub cursor_moved: bool,
    /// The reader fell behind the notices, and a scan is finding what it missed.
    pub resynchronising: bool,
    /// How long the oldest change that is not in a batch yet has been known.
    pub lag: Duration,
}

/// One reader. After an error, drop it and open another at the last cursor.
pub struct Feed {
    executor: Arc<Executor>,
    sync: HomeserverSync,
    shard: Shard,
    store_id: StoreId,
    notices: Box<dyn NoticeReader>,
    /// Every change up to here is reported, or pending.
    position: Position,
    caught_up: bool,

    is_behind: bool,
    pending: Pending,
    scan: Option<Scan>,
    reported: (Cursor, Instant),
    local_writes: watch::Receiver<()>,
    last_round: Instant,
    last_activity: Instant,
    reminders: Reminders,
    /// The count of erasures, once it has been read.
    erasures: Option<u64>,
    /// The notices may have heads of devices that were erased since, and must not name those.
    distrusts_heads: bool,
}

impl CountFeed {
    /// Reads on from `cursor`, which was kept in this store or is from [`Self::cursor_from_caller`].
    pub fn reader(&self, cursor: Cursor, shard: Shard) -> Feed {
        let now = Instant::now();
        Feed {
            executor: self.executor.clone(),
            sync: self.sync.clone(),
            shard,
            store_id: *self.executor.store_id.lock(),
            notices: self.executor.store.notices(cursor.position.clone(), shard),
            position: cursor.position.clone(),
            caught_up: false,
            is_behind: false,
            pending: Pending::default(),
            scan: cursor.scan.clone(),
            reported: (cursor, now),
            local_writes: self.executor.wrote.subscribe(),
            last_round: now.checked_sub(ROUND).unwrap_or(now),
            last_activity: now,
            reminders: self.reminders(),
            erasures: None,
            distrusts_heads: false,
        }
    }
}

impl Feed {
    pub fn with_reminders(self, reminders: Reminders) -> Self {
        Self { reminders, ..self }
    }

    pub fn is_due(&self) -> bool {
        Instant::now() >= self.next_round()
    }

    fn next_round(&self) -> Instant {
        self.last_round + if self.is_behind { Duration::ZERO } else { ROUND }
    }

    /// Polls quickly for a while, because something else showed that the system is busy.
    pub fn stay_alert(&mut self) {
        self.last_activity = Instant::now();
    }

    pub async fn wait_until_due(&self) {
        tokio::time::sleep_until(self.next_round()).await;
    }

    /// Returns when the next round is due and may find something.
    pub async fn wait(&mut self) {
        self.wait_until_due().await;
        if !self.caught_up || self.scan.is_some() || self.pending.len() > 0 {
            return;
        }
        let is_busy = self.last_activity.elapsed() < IDLE_AFTER;
        let patience = self.executor.store.poll_interval(is_busy).min(CURSOR_REFRESH);
        if patience.is_zero() {
            return;
        }
        let patience = self.reminders.next_in().map_or(patience, |next| next.min(patience));
        tokio::time::timeout(patience, self.local_writes.changed()).await.ok();
    }

    /// Finds up to `limit` changed devices, without waiting for any.
    pub async fn round(&mut self, limit: usize) -> Result<FeedBatch> {
        self.executor.epoch.check()?;
        self.last_round = Instant::now();
        self.local_writes.mark_unchanged();
        self.look_for_erasures().await?;
        self.read_notices().await?;
        self.distrusts_heads &= !self.caught_up;
        let mut batch = FeedBatch { resynchronising: self.scan.is_some(), ..FeedBatch::default() };
        // A scan may take hours, so it leaves up to half of each batch to fresh changes.
        self.scan_page(limit - self.pending.len().min(limit / 2), &mut batch).await?;
        self.look_at_pending(limit, &mut batch).await?;
        self.reminders.add_due(&self.sync, limit, &mut batch.changes).await?;

        self.trace(&batch);
        let (position, lag) =
            self.pending.oldest().unwrap_or_else(|| (self.position.clone(), Duration::ZERO));
        batch.lag = lag;
        self.is_behind = lag >= HURRY_AFTER || self.pending.len() >= MAX_PENDING;
        batch.cursor = Cursor {
            position,
            scan: self.scan.clone(),
            epoch: self.executor.epoch.own,
            origin: Origin { store: self.store_id, shard: self.shard },
        };
        let (reported, reported_at) = &self.reported;
        batch.cursor_moved = batch.cursor.scan != reported.scan
            || batch.resynchronising
            || reported.position.series != batch.cursor.position.series
            || (reported.position != batch.cursor.position
                && reported_at.elapsed() >= CURSOR_REFRESH);
        if batch.cursor_moved || !batch.changes.is_empty() {
            self.reported = (batch.cursor.clone(), Instant::now());
        }
        Ok(batch)
    }

    fn trace(&self, batch: &FeedBatch) {
        let tracer = &self.executor.tracer;
        for (device, counts) in if tracer.is_on() { &batch.changes[..] } else { &[] } {
            tracer.note(device.ids(), EventKind::Count, || match counts {
                Some(counts) => format!("announced with {} keys", counts.signed_curve25519()),
                None => "announced as deleted".into(),
            });
        }
    }

    async fn look_for_erasures(&mut self) -> Result<()> {
        let max_age = self.erasures.map_or(Duration::ZERO, |_| RECENT);
        let count = self.executor.erasures.count(&*self.executor.store, max_age).await?;
        if self.erasures.replace(count).unwrap_or(0) != count {
            self.distrusts_heads = true;
            self.pending.forget_heads();
        }
        Ok(())
    }

    async fn read_notices(&mut self) -> Result<()> {
        self.caught_up = false;
        for _ in 0..MAX_PAGES_A_ROUND {
            if self.caught_up || self.pending.len() >= MAX_PENDING {
                break;
            }
            match self.notices.next().await? {
                Notices::Page { mut changed, until, caught_up } => {
                    if self.distrusts_heads {
                        changed.iter_mut().for_each(|it| it.head = None);
                    }
                    if !changed.is_empty() {
                        self.last_activity = Instant::now();
                        self.pending.add(changed, &self.position);
                    }
                    (self.position, self.caught_up) = (until, caught_up);
                }
                Notices::Lost { resume } => {
                    self.executor.telemetry.feed_scans.increment(1);
                    let lost_from = std::mem::replace(&mut self.position, resume.clone());
                    let changed_after = Some(lost_from).filter(|it| !it.is_after(&resume));
                    let changed_after = changed_after.unwrap_or_default();
                    match &mut self.scan {
                        Some(scan) => _ = scan.again_after.get_or_insert(changed_after),
                        None => self.scan = Some(Scan::new(changed_after)),
                    }
                    self.pending.forget_heads();
                    self.notices = self.executor.store.notices(resume, self.shard);
                }
            }
        }
        Ok(())
    }

    async fn scan_page(&mut self, limit: usize, batch: &mut FeedBatch) -> Result<()> {
        let Some(scan) = self.scan.take() else { return Ok(()) };
        let page = self.executor.scan(&scan.from, &scan.changed_after, limit).await?;
        let own = page.heads.into_iter().filter(|(device, _)| self.shard.has(device.user_id()));
        let heads = own.collect();
        self.report(heads, batch).await?;
        self.scan = match page.next {
            Some(from) => Some(Scan { from, ..scan }),
            None => scan.again_after.map(Scan::new),
        };
        Ok(())
    }

    async fn look_at_pending(&mut self, limit: usize, batch: &mut FeedBatch) -> Result<()> {
        let (mut count, mut bytes) = (batch.changes.len(), 0);
        let due = self.pending.take(|device| {
            (count, bytes) = (count + 1, bytes + device.as_str().len());
            count <= limit && bytes <= MAX_NAME_BYTES
        });
        let unknown = due.iter().filter(|changed| changed.head.is_none());
        let unknown: Vec<_> = unknown.map(|changed| changed.device.clone()).collect();
        let mut read = self.executor.heads(&unknown).await.into_iter();
        let mut heads = Vec::with_capacity(due.len());
        for Changed { device, head } in due {
            let given =
                head.map(|head| Ok(Some(Head::decode(&head)?).filter(|_| !Head::is_erased(&head))));
            let head = given.or_else(|| read.next()).unwrap_or(Ok(None));
            match skip_damaged(&device, head)? {
                Some(Some(head)) => heads.push((device, head)),
                Some(None) => self.reminders.postpone(&device, None),
                None => {}
            }
        }
        self.report(heads, batch).await
    }

    async fn report(
        &mut self,
        mut heads: Vec<(DeviceRef, Head)>,
        batch: &mut FeedBatch,
    ) -> Result<()> {
        if self.sync.mend(heads.iter().map(|(device, head)| (device, head))).await {
            let devices = Vec::from_iter(heads.into_iter().map(|(device, _)| device));
            heads = self.executor.whole_heads(&devices).await?;
        }
        // One that was handed back is not deleted, and its counts are the homeserver's.
        for (device, head) in heads.into_iter().filter(|(_, head)| !head.is_handed_back()) {
            let counts = self.executor.counts_of(&head)?;
            match self.sync.is_withheld(&device, &head) {
                true => self.reminders.postpone(&device, counts.as_ref()),
                false => batch.changes.push((device, counts)),
            }
        }
        Ok(())
    }
}
