//! The `logs` table.

use std::time::Duration;

use bytes::Bytes;
use keywell_domain::FormatError;

use super::client::{Client, Conditional, Plain, row_limit};
use crate::{
    Context, Result, StoreError,
    sharded::{END_ONLY, Entry, SegmentEnd, SegmentId, SegmentPage, Sequel},
};

/// Short, because a whole shard waits, and its writer settles a write in doubt by sending it again.
const APPEND_TIMEOUT: Duration = Duration::from_secs(2);
/// A deletion is stamped this far ahead, so that it covers the writes of nodes whose clocks are
/// fast. No segment's name is used twice.
const DELETION_LEAD_MICROS: u64 = 3_600_000_000;
const WARM_UP_ATTEMPTS: usize = 10;

/// A position, an ID, data, `next` and `sequel`.
type LogRow = (i64, Option<i64>, Option<Bytes>, Option<i64>, Option<i64>);

pub struct Logs {
    create: Conditional,
    append_heads: Conditional,
    append_with_bodies: Conditional,
    seal: Conditional,
    select: Plain,
    select_bodies: Plain,
    delete: Plain,
}

impl Logs {
    pub async fn prepare(client: &Client) -> Result<Self> {
        // The condition fails on a segment that is gone, and on a sealed one, whose end is negative.
        let at_end = format!("WHERE segment = ? AND position = {END_ONLY} IF next = ?");
        let heads = "INSERT INTO logs (segment, position, id, data) VALUES (?, ?, ?, ?)";
        let bodies = "INSERT INTO logs (segment, position, data) VALUES (?, ?, ?);";
        let append = |more| {
            format!("BEGIN BATCH UPDATE logs SET next = ? {at_end}; {heads}; {more} APPLY BATCH")
        };
        let create = format!(
            "INSERT INTO logs (segment, position, next) VALUES (?, {END_ONLY}, ?) IF NOT EXISTS"
        );
        let seal = format!("UPDATE logs SET next = ?, sequel = ? {at_end}");
        let select = "SELECT position, id, data, next, sequel FROM logs \
                      WHERE segment = ? AND position >= ? LIMIT ?";
        let select_bodies = "SELECT data FROM logs WHERE segment = ? AND position = ?";
        let hurried = |statement: Conditional| statement.with_timeout(APPEND_TIMEOUT);
        Ok(Self {
            create: client.conditional(&create).await?,
            append_heads: hurried(client.conditional(&append("")).await?),
            append_with_bodies: hurried(client.conditional(&append(bodies)).await?),
            seal: hurried(client.conditional(&seal).await?),
            select: client.plain(select).await?,
            select_bodies: client.plain(select_bodies).await?,
            delete: client.plain("DELETE FROM logs USING TIMESTAMP ? WHERE segment = ?").await?,
        })
    }

    /// On tablets, a table's first conditional write creates its Paxos table, which takes a while.
    /// This one's condition never holds.
    pub async fn warm_up(&self, client: &Client) -> Result<()> {
        let mut result = Ok(false);
        for _ in 0..WARM_UP_ATTEMPTS {
            result = self.seal(client, rand::random(), END_ONLY, Sequel::Closed).await;
            if result.is_ok() {
                break;
            }
        }
        result.map(drop).context("conditional writes don't work")
    }

    pub async fn create(&self, client: &Client, segment: SegmentId, next: u64) -> Result<()> {
        let values = (segment.cast_signed(), next.cast_signed());
        if client.attempt(&self.create, values).await?.applied {
            return Ok(());
        }
        Err(StoreError::new(format_args!("log segment {segment} exists already")))
    }

    pub async fn append(
        &self,
        client: &Client,
        segment: SegmentId,
        entry: &Entry,
        bodies: &Bytes,
    ) -> Result<bool> {
        self.level_end(client, segment).await?;
        let (segment, at) = (segment.cast_signed(), entry.position.cast_signed());
        let (id, heads) = (entry.id.cast_signed(), &entry.heads[..]);
        let verdict = if bodies.is_empty() {
            client.attempt(&self.append_heads, (at + 1, segment, at, segment, at, id, heads)).await
        } else {
            let bodies = &bodies[..];
            let values = (at + 1, segment, at, segment, at, id, heads, segment, -at, bodies);
            client.attempt(&self.append_with_bodies, values).await
        };
        Ok(verdict?.applied)
    }

    pub async fn seal(
        &self,
        client: &Client,
        segment: SegmentId,
        next: u64,
        sequel: Sequel,
    ) -> Result<bool> {
        self.level_end(client, segment).await?;
        let next = next.cast_signed();
        let (end, sequel) = match sequel {
            Sequel::Open => (next, None),
            Sequel::Segment(sequel) => (-next, Some(sequel.cast_signed())),
            Sequel::Closed => (-next, None),
        };
        Ok(client.attempt(&self.seal, (end, sequel, segment.cast_signed(), next)).await?.applied)
    }

    /// A read of all copies gives each what it lacks, so that any quorum judges a condition rightly.
    async fn level_end(&self, client: &Client, segment: SegmentId) -> Result<()> {
        if client.is_wary()? {
            self.read(client, segment, END_ONLY, 1).await?;
        }
        Ok(())
    }

    pub async fn read(
        &self,
        client: &Client,
        segment: SegmentId,
        from: u64,
        limit: usize,
    ) -> Result<SegmentPage> {
        let values = (segment.cast_signed(), from.min(END_ONLY).cast_signed(), row_limit(limit));
        let rows: Vec<LogRow> = client.rows(&self.select, values).await?;
        let mut page = SegmentPage::default();
        for row in rows {
            match row {
                (i64::MAX, _, _, Some(next), sequel) => page.end = Some(end(next, sequel)),
                (position, Some(id), Some(heads), None, _) => {
                    let (position, id) = (position.cast_unsigned(), id.cast_unsigned());
                    page.entries.push(Entry { position, id, heads });
                }
                _ => return Err(FormatError::Damaged("a row of a log").into()),
            }
        }
        page.entries.truncate(limit);
        Ok(page)
    }

    pub async fn read_bodies(
        &self,
        client: &Client,
        segment: SegmentId,
        position: u64,
    ) -> Result<Option<Bytes>> {
        let values = (segment.cast_signed(), -position.cast_signed());
        let mut rows: Vec<(Option<Bytes>,)> = client.rows(&self.select_bodies, values).await?;
        Ok(rows.pop().and_then(|(bodies,)| bodies))
    }

    pub async fn delete(&self, client: &Client, segment: SegmentId, now: u64) -> Result<()> {
        let values = ((now + DELETION_LEAD_MICROS).cast_signed(), segment.cast_signed());
        client.run(&self.delete, values).await
    }
}

fn end(next: i64, sequel: Option<i64>) -> SegmentEnd {
    let sealed = sequel.map_or(Sequel::Closed, |sequel| Sequel::Segment(sequel.cast_unsigned()));
    SegmentEnd { next: next.unsigned_abs(), sequel: if next < 0 { sealed } else { Sequel::Open } }
}
