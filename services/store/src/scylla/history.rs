//! The `log_history` table.

use bytes::Bytes;

use super::client::{BatchLimit, Client, Plain, row_limit};
use crate::{Result, sharded::Entry};

/// In one partition. An entry's heads are under 1 MB, which keeps that under 100 MB.
const BUCKET_ENTRIES: u64 = 100;
/// Servers don't warn of a batch for one partition.
const BATCH: BatchLimit = BatchLimit { rows: BUCKET_ENTRIES as usize, bytes: 256 << 10 };

pub struct History {
    insert: Plain,
    select: Plain,
}

impl History {
    pub async fn prepare(client: &Client) -> Result<Self> {
        let insert =
            "INSERT INTO log_history (log, bucket, position, id, heads) VALUES (?, ?, ?, ?, ?)";
        let select = "SELECT position, id, heads FROM log_history \
                      WHERE log = ? AND bucket = ? AND position >= ? LIMIT ?";
        Ok(Self { insert: client.plain(insert).await?, select: client.plain(select).await? })
    }

    pub async fn write(&self, client: &Client, log: u64, entries: &[Entry]) -> Result<()> {
        let buckets: Vec<_> =
            entries.chunk_by(|a, b| bucket(a.position) == bucket(b.position)).collect();
        for entries in buckets {
            let mut rows = Vec::new();
            for Entry { position, id, heads } in entries {
                let (at, id) = (position.cast_signed(), id.cast_signed());
                let values = (log.cast_signed(), bucket(*position), at, id, heads.clone());
                rows.push((values, heads.len()));
            }
            client.run_all(&self.insert, rows, BATCH).await?;
        }
        Ok(())
    }

    pub async fn read(
        &self,
        client: &Client,
        log: u64,
        from: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let values = (log.cast_signed(), bucket(from), from.cast_signed(), row_limit(limit));
        let rows: Vec<(i64, i64, Bytes)> = client.rows(&self.select, values).await?;
        let entries = rows.into_iter().take(limit).map(|(position, id, heads)| Entry {
            position: position.cast_unsigned(),
            id: id.cast_unsigned(),
            heads,
        });
        Ok(entries.collect())
    }
}

fn bucket(position: u64) -> i64 {
    (position / BUCKET_ENTRIES).cast_signed()
}
