//! The store's totals. Each entry of a log says how it changes them, so only the rows from before
//! these logs need counting.
//!
//! Restored rows are read, in the order of their tokens. An entry adds a page of them and says how
//! far that is, so a device's first entry knows whether its row is in the totals. Any other row
//! may yet change, when a write that a minority has surfaces, so it gets an entry of its own.

use futures_util::future::try_join_all;
use keywell_domain::{Change, DeviceRef, OpenError};

use super::{
    Role,
    calls::{Call, Load, Replace, Sum},
    counted_page::Count,
    group::unchanged,
    layout::{Counted, gap},
    node::Node,
    record::{Known, Want, position_of, vetted},
};
use crate::{Census, Counting, Outcome, Result, StoreError, Totals, Write, random_version};

const WRITES_A_STEP: usize = 200;
const READS_A_STEP: usize = 1000;
/// Above this, the room in the logs is left to claims and uploads.
const MOST_FILL: f64 = 0.5;

impl Node {
    pub async fn census(&self) -> Result<Census> {
        let (database, layout) = (&*self.shared.database, &self.shared.layout);
        // First, so that an exact answer has every device's entry.
        let is_exact =
            layout.began_empty || layout.counted().get(database).await? == Some(Counted::Done);
        let parts =
            try_join_all((0..self.logs.len()).map(|log| self.ask(log, Sum { log }))).await?;
        let mut totals = Totals::default();
        parts.iter().for_each(|part| totals.add(part));
        Ok(Census { totals, is_exact })
    }

    /// It is safe for two replicas to do at once.
    pub async fn count_more(&self) -> Result<Counting> {
        let (database, layout) = (&*self.shared.database, &self.shared.layout);
        if layout.began_empty {
            return Ok(Counting::Done);
        }
        let mut stored = layout.counted().read(database).await?;
        let Counted::From(token) = stored.value.unwrap_or(Counted::NOTHING) else {
            return Ok(Counting::Done);
        };
        let is_full =
            |log: &super::log::Log| log.with_state(|it| log.fill(it) > MOST_FILL) == Some(true);
        if self.shared.settings.role != Role::Replica
            || self.owner_of(0).is_some()
            || self.logs.iter().any(|log| is_full(log))
        {
            return Ok(Counting::Paused);
        }
        let counted = if layout.is_restored {
            self.read_rows(token).await?
        } else {
            self.write_rows(token).await?
        };
        if counted.is_some() {
            stored.value = counted;
            stored.write(database).await?;
        }
        Ok(Counting::Unfinished)
    }

    /// Returns how far it has come, unless the step must be repeated.
    async fn read_rows(&self, from: i64) -> Result<Option<Counted>> {
        let (database, layout) = (&*self.shared.database, &self.shared.layout);
        let directories = try_join_all(self.logs.iter().map(|log| log.directory())).await?;
        let page = database.scan_rows(from, READS_A_STEP).await?;
        let until = page.next.map_or(Counted::Done, Counted::From);
        let count = |(log, mark)| Count { log, mark, until, rows: Vec::new() };
        let mut counts =
            Vec::from_iter(directories.iter().map(|it| it.mark).enumerate().map(count));
        for (device, row) in page.rows {
            let token = database.token_of(&device);
            if token < from || !until.has(token) {
                return Err(StoreError::new("the database's partitioner is not Murmur3"));
            }
            if position_of(&row, layout.base).is_none() {
                let head = vetted(&device, row, layout).head;
                counts[layout.log_of(&device)].rows.push((device, head));
            }
        }
        let taken = try_join_all(counts.into_iter().map(|it| self.ask(it.log, it))).await?;
        Ok((!taken.contains(&false)).then_some(until))
    }

    /// The same, by giving each row an entry.
    async fn write_rows(&self, from: i64) -> Result<Option<Counted>> {
        let page = self.shared.database.scan_rows(from, WRITES_A_STEP).await?;
        let base = self.shared.layout.base;
        let older = page.rows.into_iter().filter(|(_, row)| position_of(row, base).is_none());
        let is_done = self.give_entries(older.map(|(device, _)| device).collect()).await?;
        Ok(is_done.then(|| page.next.map_or(Counted::Done, Counted::From)))
    }

    /// Says whether each of them is known to have one now.
    async fn give_entries(&self, devices: Vec<DeviceRef>) -> Result<bool> {
        let load = |devices| Load { devices, want: Want::Head, is_peek: true };
        let (records, mut writes) =
            (self.ask_each(devices.iter().cloned(), load).await, Vec::new());
        for (device, record) in devices.into_iter().zip(records) {
            let unlogged = record?.map(|it| it.known).filter(|known| !known.is_ours);
            writes.extend(unlogged.and_then(same_again).map(|change| Write { device, change }));
        }
        let replace = |writes| Replace { writes };
        let mut are_all_logged = true;
        for outcome in self.ask_each(writes.into_iter(), replace).await {
            match outcome {
                Outcome::Applied => {}
                Outcome::Conflict => are_all_logged = false,
                // A snapshot can leave a row so, and then nothing can use it.
                Outcome::NotSent(error) if error == StoreError::new(OpenError::Torn) => {}
                Outcome::NotSent(error) | Outcome::Unknown(error) => return Err(error),
            }
        }
        Ok(are_all_logged)
    }
}

impl Call for Count {
    const TAG: u8 = 7;
    /// Whether the log has counted so far.
    type Reply = Result<bool>;

    async fn run(self, node: &Node) -> Self::Reply {
        let (log, until) = (node.logs.get(self.log).ok_or_else(|| gap(self.log))?, self.until);
        log.note_use();
        let submitted = log.submit_with(Vec::new(), Vec::new(), Some(Box::new(self)));
        submitted.await.map_err(|failure| failure.error)?;
        Ok(log.with_state(|state| state.counted).flatten() >= Some(until))
    }
}

/// A write that changes nothing, and of which the bridge doesn't hear.
fn same_again(Known { version, head, .. }: Known) -> Option<Change> {
    Some(Change { version: random_version(), is_news: false, ..unchanged(version, head)? })
}
