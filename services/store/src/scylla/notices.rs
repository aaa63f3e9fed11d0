//! The `notices` table.
//!
//! A record and its notice can't be written atomically, so the notice goes first, one row for all
//! concurrent writes. It counts only if it is confirmed within [`WRITE_WINDOW`] of its position.
//! So a reader knows when no more can appear behind it. Writes that applied are mentioned again
//! in a later row, with their heads.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{
    client::{Client, Plain},
    clock::Clock,
};
use crate::{Context, MAX_DISORDER, Notice, NoticeReader, Notices, Position, Result, Write};

const SECOND: u64 = 1_000_000;
const BUCKET: u64 = 10 * SECOND;
const WRITE_WINDOW: Duration = Duration::from_secs(3);
/// The write window, and room for the clocks of the database's nodes to differ.
const UNSETTLED: u64 = 3 * SECOND + MAX_DISORDER;
/// How long word of a landed write waits for a row that must be written anyway.
const LANDED_DELAY: Duration = Duration::from_millis(25);
/// An hour short of the table's time to live.
const KEPT: u64 = 23 * 3600 * SECOND;
/// Covers writes whose notice was in flight, or has just landed, when a scan starts.
pub const SCAN_OVERLAP: u64 = 60 * SECOND;
/// Most notices land within this, so most polls read back no further.
const USUAL_DELAY: u64 = SECOND / 10;
const SWEEP_INTERVAL: u64 = SECOND;
const ROW_BYTES: usize = 32 << 10;
const ROWS_A_PAGE: i32 = 100;

pub struct NoticeTable {
    client: Arc<Client>,
    pub clock: Clock,
    insert: Plain,
    select: Plain,
    /// The row that writes join while the one before it is in flight.
    gathering: Mutex<Option<Arc<Row>>>,
    in_flight: tokio::sync::Semaphore,
}

struct Row {
    devices: Mutex<Vec<u8>>,
    written: OnceCell<Result<Position>>,
}

impl NoticeTable {
    pub async fn prepare(client: Arc<Client>) -> Result<Self> {
        let insert = "INSERT INTO notices (bucket, at, id, devices) VALUES (?, ?, ?, ?)";
        let select = "SELECT at, id, devices FROM notices WHERE bucket = ? AND at >= ? LIMIT ?";
        Ok(Self {
            clock: Clock::start(&client).await?,
            insert: client.plain(insert).await?,
            select: client.plain(select).await?,
            client,
            gathering: Mutex::default(),
            in_flight: tokio::sync::Semaphore::new(2),
        })
    }

    /// The last position behind which no notice can still appear.
    pub fn horizon(&self) -> Position {
        self.clock.now().saturating_sub(UNSETTLED)
    }

    /// Returns the position of a durable notice that names these writes.
    pub async fn announce(&self, writes: &[Write]) -> Result<Position> {
        let (row, _) = self.join(|draft| writes.iter().for_each(|it| Notice::add(draft, it)));
        self.written(&row).await
    }

    /// Tells readers, in the background, of writes that applied. A failure only costs them a read.
    pub fn confirm(self: &Arc<Self>, writes: &[&Write], announced: Position) {
        if writes.is_empty() {
            return;
        }
        let (row, is_new) = self
            .join(|draft| writes.iter().for_each(|it| Notice::add_landed(draft, it, announced)));
        if is_new {
            let table = self.clone();
            tokio::spawn(async move {
                tokio::time::sleep(LANDED_DELAY).await;
                table.written(&row).await.ok();
            });
        }
    }

    /// Adds to the gathering row. Whoever is told that it is new must see that it is written.
    fn join(&self, add: impl FnOnce(&mut Vec<u8>)) -> (Arc<Row>, bool) {
        let mut gathering = self.gathering.lock();
        gathering.take_if(|row| row.devices.lock().len() >= ROW_BYTES);
        let is_new = gathering.is_none();
        let row = gathering.get_or_insert_with(|| {
            Arc::new(Row { devices: Mutex::new(Notice::draft()), written: OnceCell::new() })
        });
        add(&mut row.devices.lock());
        (row.clone(), is_new)
    }

    async fn written(&self, row: &Arc<Row>) -> Result<Position> {
        row.written.get_or_init(|| self.write(row)).await.clone()
    }

    async fn write(&self, row: &Arc<Row>) -> Result<Position> {
        let _turn = self.in_flight.acquire().await;
        self.gathering.lock().take_if(|gathering| Arc::ptr_eq(gathering, row));
        let devices = row.devices.lock().clone();
        let deadline = std::time::Instant::now() + WRITE_WINDOW;
        let at = self.clock.now();
        let values =
            ((at / BUCKET).cast_signed(), at.cast_signed(), rand::random::<i64>(), devices);
        let written = self.client.run_at_once(&self.insert, values);
        // Checked afterwards too: a process that was paused finds both the answer and the timer ready.
        match tokio::time::timeout_at(deadline.into(), written).await {
            Ok(written) if std::time::Instant::now() <= deadline => written.map(|()| at),
            _ => Err("it took over 3 s").context("can't write a notice for the count feed"),
        }
    }
}

pub struct TableReader {
    table: Arc<NoticeTable>,
    settled: Position,
    /// Rows after `settled` that were returned.
    seen: BTreeSet<(Position, i64)>,
    /// Where the pass in progress reads next.
    resume: Option<Position>,
    pass_started: Position,
    sweep_started: Position,
}

impl TableReader {
    pub fn new(table: Arc<NoticeTable>, settled: Position) -> Self {
        Self {
            table,
            settled,
            seen: BTreeSet::new(),
            resume: None,
            pass_started: 0,
            sweep_started: 0,
        }
    }

    /// A pass reads up to the present: from just before the last one, or, once a second, from
    /// the start of all that is unsettled.
    fn start_pass(&mut self, now: Position) -> Position {
        let previous = std::mem::replace(&mut self.pass_started, now);
        if now.abs_diff(self.sweep_started) < SWEEP_INTERVAL {
            return previous.saturating_sub(USUAL_DELAY).max(self.settled + 1);
        }
        self.sweep_started = now;
        self.settled + 1
    }
}

#[async_trait]
impl NoticeReader for TableReader {
    async fn next(&mut self) -> Result<Notices> {
        let (now, horizon) = (self.table.clock.now(), self.table.horizon());
        if self.settled.saturating_add(KEPT) < now || self.settled > now + SCAN_OVERLAP {
            return Ok(Notices::Lost { resume: now - SCAN_OVERLAP });
        }
        let from = match self.resume.take() {
            // A slow reader may never finish its pass, and must settle what is behind it all the same.
            Some(resume) if resume <= horizon => self.settled + 1,
            Some(resume) => resume,
            None => self.start_pass(now),
        };
        let values = ((from / BUCKET).cast_signed(), from.cast_signed(), ROWS_A_PAGE);
        let rows: Vec<(i64, i64, Bytes)> =
            self.table.client.rows(&self.table.select, values).await?;
        let next = match rows.last() {
            Some((at, ..)) if rows.len() == ROWS_A_PAGE as usize => at.unsigned_abs(),
            _ => (from / BUCKET + 1) * BUCKET,
        };
        let unseen =
            rows.into_iter().filter(|(at, id, _)| self.seen.insert((at.unsigned_abs(), *id)));
        let notices = unseen.map(|(at, _, devices)| Notice::new(at.unsigned_abs(), devices));
        let notices = notices.collect();
        if from <= self.settled + 1 {
            self.settled = self.settled.max(horizon.min(next - 1));
            self.seen = self.seen.split_off(&(self.settled + 1, i64::MIN));
        }
        self.resume = (next <= now).then_some(next);
        Ok(Notices::Page { notices, settled: self.settled, caught_up: self.resume.is_none() })
    }
}
