//! The count feed: which devices changed, each with its counts as they are now.

mod cursor;
mod pending;
mod reminders;
mod reported;
mod resume;
mod resync;

use std::{num::NonZeroU32, time::Duration};

use keywell_domain::{Counts, DeviceRef, Head};
use keywell_store::{NoticeReader, Notices, Position};
use tokio::{sync::watch, time::Instant};

pub use self::{cursor::Cursor, reminders::Reminders, resync::ResyncProgress};
use self::{
    cursor::{Origin, Scan},
    pending::Pending,
};
use crate::{Error, KeyService, Result, keys::StoreId, shared::skip_damaged};

/// Between batches. Under load this is what lets changes collapse, and bounds the feed's cost.
const ROUND: Duration = Duration::from_millis(50);
/// Other replicas' writes are found by polling, which slows down when nothing happens.
const IDLE_POLL: Duration = Duration::from_millis(500);
const IDLE_AFTER: Duration = Duration::from_secs(10);
/// A write that was announced this long ago and has not landed is ruled out.
const FENCE_AFTER: Duration = Duration::from_secs(5);
const MAX_PENDING: usize = 50_000;
const MAX_PAGES_A_ROUND: usize = 64;
/// Of IDs in a batch. A transaction repeats each up to four times, and stays under 1 MB.
const MAX_NAME_BYTES: usize = 128 << 10;
/// So that a quiet reader's cursor doesn't outlive the notices.
const CURSOR_REFRESH: Duration = Duration::from_secs(3600);

/// One of several readers that split the users between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// From 0.
    pub index: u32,
    /// How many there are.
    pub count: NonZeroU32,
}

impl Shard {
    /// Every user.
    pub const ALL: Self = Self { index: 0, count: NonZeroU32::MIN };

    fn has(&self, joined_name: &str) -> bool {
        let user_id = || joined_name.split('\0').next().unwrap_or_default();
        let hash = || xxhash_rust::xxh3::xxh3_64(user_id().as_bytes());
        self.count.get() == 1 || hash() % u64::from(self.count.get()) == u64::from(self.index)
    }
}

/// What one round of the feed found.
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
    keys: KeyService,
    shard: Shard,
    store_id: StoreId,
    notices: Box<dyn NoticeReader>,
    settled: Position,
    newest_notice: Position,
    caught_up: bool,
    pending: Pending,
    scan: Option<Scan>,
    reported: (Cursor, Instant),
    local_writes: watch::Receiver<()>,
    last_round: Instant,
    last_activity: Instant,
    reminders: Reminders,
}

impl KeyService {
    /// Reads on from `cursor`, which was kept in this store or is from [`Self::cursor_from_caller`].
    pub fn feed(&self, cursor: Cursor, shard: Shard) -> Feed {
        let now = Instant::now();
        Feed {
            keys: self.clone(),
            shard,
            store_id: self.identity().id,
            notices: self.store().notices(cursor.position),
            settled: cursor.position,
            newest_notice: 0,
            caught_up: false,
            pending: Pending::new(self.store().is_shared(), cursor.position),
            scan: cursor.scan.clone(),
            reported: (cursor, now),
            local_writes: self.local_writes(),
            last_round: now.checked_sub(ROUND).unwrap_or(now),
            last_activity: now,
            reminders: self.reminders(),
        }
    }
}

impl Feed {
    /// Goes on with the reminders of an earlier reader.
    pub fn with_reminders(self, reminders: Reminders) -> Self {
        Self { reminders, ..self }
    }

    /// Whether enough time has passed since the last round.
    pub fn is_due(&self) -> bool {
        Instant::now() >= self.next_round()
    }

    fn next_round(&self) -> Instant {
        self.last_round + ROUND
    }

    /// Polls quickly for a while, because something else showed that the system is busy.
    pub fn stay_alert(&mut self) {
        self.last_activity = Instant::now();
    }

    /// Returns when the next round is due.
    pub async fn wait_until_due(&self) {
        tokio::time::sleep_until(self.next_round()).await;
    }

    /// Returns when the next round is due and may find something.
    pub async fn wait(&mut self) {
        self.wait_until_due().await;
        if !self.caught_up || self.scan.is_some() || self.pending.len() > 0 {
            return;
        }
        let patience = match self.keys.store().is_shared() {
            true if self.last_activity.elapsed() < IDLE_AFTER => return,
            true => IDLE_POLL,
            false => CURSOR_REFRESH,
        };
        let patience = self.reminders.next_in().map_or(patience, |next| next.min(patience));
        tokio::time::timeout(patience, self.local_writes.changed()).await.ok();
    }

    /// Finds up to `limit` changed devices, without waiting for any.
    pub async fn round(&mut self, limit: usize) -> Result<FeedBatch> {
        self.keys.check_epoch()?;
        self.last_round = Instant::now();
        self.local_writes.mark_unchanged();
        self.read_notices().await?;
        let mut batch = FeedBatch { resynchronising: self.scan.is_some(), ..FeedBatch::default() };
        // A scan may take hours, so it leaves up to half of each batch to fresh changes.
        self.scan_page(limit - self.pending.len().min(limit / 2), &mut batch).await?;
        self.look_at_pending(limit, &mut batch).await?;
        self.reminders.add_due(&self.keys, limit, &mut batch.changes).await?;

        let oldest = self.pending.oldest();
        let position =
            oldest.map_or(self.settled, |(oldest, _)| self.settled.min(oldest.saturating_sub(1)));
        batch.lag = oldest.map_or(Duration::ZERO, |(_, lag)| lag);
        batch.cursor = Cursor {
            position,
            scan: self.scan.clone(),
            epoch: self.keys.settings().restore_epoch,
            origin: Some(Origin { store: self.store_id, shard: self.shard }),
        };
        let (reported, reported_at) = &self.reported;
        batch.cursor_moved = batch.cursor.scan != reported.scan
            || batch.resynchronising
            || (reported.position < self.newest_notice && self.newest_notice <= position)
            || (reported.position != position && reported_at.elapsed() >= CURSOR_REFRESH);
        if batch.cursor_moved || !batch.changes.is_empty() {
            self.reported = (batch.cursor.clone(), Instant::now());
        }
        Ok(batch)
    }

    async fn read_notices(&mut self) -> Result<()> {
        self.caught_up = false;
        for _ in 0..MAX_PAGES_A_ROUND {
            if self.caught_up || self.pending.len() >= MAX_PENDING {
                break;
            }
            match self.notices.next().await? {
                Notices::Page { notices, settled, caught_up } => {
                    for notice in notices {
                        notice.for_each(|mention| match self.shard.has(mention.name) {
                            true => self.pending.note(mention, notice.position, self.settled),
                            false => Ok(()),
                        })?;
                        self.newest_notice = self.newest_notice.max(notice.position);
                        self.last_activity = Instant::now();
                    }
                    self.pending.settle(settled);
                    (self.settled, self.caught_up) = (settled, caught_up);
                }
                Notices::Lost { resume } => {
                    let changed_after = if self.settled <= resume { self.settled } else { 0 };
                    match &mut self.scan {
                        Some(scan) => scan.again_after = scan.again_after.or(Some(changed_after)),
                        None => self.scan = Some(Scan::new(changed_after)),
                    }
                    self.pending.skip_to(resume);
                    (self.notices, self.settled) = (self.keys.store().notices(resume), resume);
                }
            }
        }
        Ok(())
    }

    async fn scan_page(&mut self, limit: usize, batch: &mut FeedBatch) -> Result<()> {
        let Some(scan) = self.scan.take() else { return Ok(()) };
        let page = self.keys.store().scan(&scan.from, scan.changed_after, limit).await?;
        for (device, head) in
            page.heads.into_iter().filter(|(device, _)| self.shard.has(device.as_str()))
        {
            if let Some(head) = skip_damaged(&device, Head::decode(&head).map_err(Error::from))? {
                batch.changes.push((device, self.keys.counts_of(&head)?));
            }
        }
        self.scan =
            page.next.map(|from| Scan { from, ..scan }).or_else(|| scan.again_after.map(Scan::new));
        Ok(())
    }

    async fn look_at_pending(&mut self, limit: usize, batch: &mut FeedBatch) -> Result<()> {
        let (mut count, mut bytes) = (batch.changes.len(), 0);
        let due = self.pending.take_due(|device| {
            (count, bytes) = (count + 1, bytes + device.as_str().len());
            count <= limit && bytes <= MAX_NAME_BYTES
        });
        let unknown = due.iter().filter(|(_, noticed)| noticed.landed.is_none());
        let unknown: Vec<_> = unknown.map(|(device, _)| device.clone()).collect();
        let mut read = self.keys.heads(&unknown).await.into_iter();
        let (mut overdue, mut fences) = (Vec::new(), Vec::new());
        for (device, mut noticed) in due {
            let is_vouched = noticed.landed.is_some();
            let head = noticed.landed.take().map(|head| Ok(Some(head))).or_else(|| read.next());
            let Some(head) = skip_damaged(&device, head.unwrap_or(Ok(None)))? else { continue };
            let landed =
                head.as_ref().is_some_and(|head| head.revision() >= noticed.highest_revision);
            if let Some(head) = head.filter(|_| landed || is_vouched || noticed.has_news) {
                self.pending.report(&device, head.revision(), &noticed);
                batch.changes.push((device.clone(), self.keys.counts_of(&head)?));
            }
            if !landed && noticed.highest_since.elapsed() >= FENCE_AFTER {
                // Its writer may be dead, or only paused. After this write, that one can't apply.
                fences.push(noticed.highest_revision);
                self.pending.report(&device, noticed.highest_revision, &noticed);
                overdue.push(device);
            } else if !landed {
                self.pending.look_again(device, noticed);
            }
        }
        let fenced = self.keys.touch_unshed(&overdue, fences).await;
        for (device, answer) in overdue.into_iter().zip(fenced) {
            if skip_damaged(&device, answer)?.is_some() {
                let counts =
                    self.keys.counts_unshed(std::slice::from_ref(&device)).await.swap_remove(0)?;
                batch.changes.push((device, counts));
            }
        }
        Ok(())
    }
}
