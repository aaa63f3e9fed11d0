//! Finds the logs, or makes them: at the first start, after a restore, and for a new number.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;

use super::{
    Database, END_ONLY, MAX_LOGS, Sequel, ShardedSettings,
    chain::{Stop, locate},
    checkpoint::Source,
    layout::{Directory, HASH, LAYOUT, Layout, gap},
    log::Log,
    node::Node,
};
use crate::{Name, Races, Register, Result, StoreError, Stored, Totals};

/// Until this time of the database's clock, in microseconds, a write of a replica that `migrate`
/// has fenced may still land. The first logs must begin after it.
pub const NOT_BEFORE: Register<u64> = Register::new(Name::Stays("logs/not-before"));
/// Bounds that wait, in case the clock has gone back.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Each is cut short by an append, or by a node's restart.
const ATTEMPTS: usize = 100;

pub struct Startup<'a> {
    pub database: &'a Arc<dyn Database>,
    pub settings: &'a ShardedSettings,
}

impl Startup<'_> {
    /// The layout to serve under `epoch`.
    pub async fn layout(&self, epoch: u64) -> Result<Layout> {
        let mut races = Races::default();
        loop {
            races.lost().await?;
            let stored = LAYOUT.read(&**self.database).await?;
            let Some(layout) = stored.value.clone() else {
                let logs = match self.settings.logs {
                    Some(logs) => logs,
                    None => logs_for(self.database.node_states().await?.len()),
                };
                self.begin(stored, logs, epoch).await?;
                continue;
            };
            self.check(&layout)?;
            if layout.restore_epoch >= epoch {
                // A log that can't be read says so when it is used, and the others serve.
                let is_closed = self.is_open(&layout).await == Ok(false);
                return if is_closed { Err(unfinished(layout.logs)) } else { Ok(layout) };
            }
            tracing::info!("saving what the logs hold from before the restore");
            self.renew(stored, layout.logs, epoch, Source::Restored).await?;
        }
    }

    pub async fn change_logs(&self, logs: u32) -> Result<()> {
        let mut races = Races::default();
        loop {
            races.lost().await?;
            let stored = LAYOUT.read(&**self.database).await?;
            match stored.value.clone() {
                None => _ = self.begin(stored, logs, 0).await?,
                Some(layout) if layout.logs == logs && self.is_open(&layout).await? => {
                    return Ok(());
                }
                Some(layout) => {
                    self.renew(stored, logs, layout.restore_epoch, Source::Live).await?
                }
            }
        }
    }

    /// False after a change of the number that was cut short.
    pub async fn is_open(&self, layout: &Layout) -> Result<bool> {
        let database = &**self.database;
        for log in 0..layout.logs as usize {
            let end = locate(database, &layout.directory(database, log).await?, END_ONLY).await?;
            let segment = end.ok_or_else(|| gap(log))?.segment;
            let end = database.read_segment(segment, END_ONLY, 2).await?.end;
            if end.is_some_and(|end| end.sequel == Sequel::Closed) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn check(&self, layout: &Layout) -> Result<()> {
        let problem = match self.settings.logs {
            _ if layout.hash != HASH || layout.logs == 0 => {
                format!(
                    "the logs use the hash {:?}, which this release lacks: upgrade keywell",
                    layout.hash
                )
            }
            Some(own) if own != layout.logs => format!(
                "the keyspace has {} logs, not {own} (--log-shards). Leave the flag out, or stop \
                 every replica and run `keywell migrate --log-shards {own}`",
                layout.logs
            ),
            _ => return Ok(()),
        };
        Err(StoreError::new(problem))
    }

    /// Closes the logs, saves their changes, and puts new ones in their place.
    async fn renew(
        &self,
        stored: Stored<Option<Layout>>,
        logs: u32,
        epoch: u64,
        source: Source,
    ) -> Result<()> {
        let Some(layout) = &stored.value.clone() else { return Ok(()) };
        let (node, _writers) =
            Node::new(self.database.clone(), layout.clone(), self.settings.clone(), None);
        let saved = try_join_all(node.logs.iter().map(|log| close_and_save(log, source))).await;
        // A racing replica may have finished, and deleted what was being read.
        if LAYOUT.get(&**self.database).await?.as_ref() != Some(layout) {
            return Ok(());
        }
        let segments = saved?.concat();
        if self.begin(stored, logs, epoch).await? {
            self.discard(layout, &segments).await?;
        }
        Ok(())
    }

    /// Says whether these logs are now the keyspace's.
    async fn begin(
        &self,
        mut stored: Stored<Option<Layout>>,
        logs: u32,
        restore_epoch: u64,
    ) -> Result<bool> {
        let database = &**self.database;
        let not_before = NOT_BEFORE.get(database).await?;
        let wait = not_before.saturating_sub(database.now().await?);
        tokio::time::sleep(Duration::from_micros(wait).min(LONGEST_WAIT)).await;
        let first_rows = database.scan_rows(i64::MIN, 2).await?;
        let layout = Layout {
            series: rand::random::<u64>().max(1),
            logs,
            hash: HASH.into(),
            base: database.now().await?.max(stored.value.as_ref().map_or(0, |old| old.base + 1)),
            restore_epoch,
            // A fenced replica's write that only a minority has may surface at any time.
            began_empty: not_before == 0 && first_rows.rows.is_empty() && first_rows.next.is_none(),
        };
        let mut segments = Vec::new();
        for log in 0..logs as usize {
            let segment = rand::random();
            database.create_segment(segment, 1).await?;
            let directory =
                Directory { mark: 0, segments: vec![(1, segment)], totals: Totals::default() };
            layout.directory_of(log).set(database, Some(directory)).await?;
            segments.push(segment);
        }
        let before = stored.value.replace(layout.clone());
        stored.write(database).await?;
        let standing = LAYOUT.get(database).await?;
        if standing.is_some() && standing != before && standing.as_ref() != Some(&layout) {
            return self.discard(&layout, &segments).await.map(|()| false);
        }
        Ok(standing == Some(layout))
    }

    async fn discard(&self, layout: &Layout, segments: &[u64]) -> Result<()> {
        let database = &**self.database;
        for segment in segments {
            database.delete_segment(*segment).await?;
        }
        for log in 0..layout.logs as usize {
            layout.directory_of(log).sparse().set(database, None).await?;
        }
        Ok(layout.counted().sparse().set(database, None).await?)
    }
}

/// Appends cost about the same whatever they hold, so few logs and large groups win. A power of two
/// lets workers, whose number mostly is one, read only their own.
fn logs_for(nodes: usize) -> u32 {
    nodes.clamp(2, MAX_LOGS as usize).next_power_of_two() as u32
}

/// Returns the log's segments.
async fn close_and_save(log: &Log, source: Source) -> Result<Vec<u64>> {
    for _ in 0..ATTEMPTS {
        let stored = log.shared.layout.directory_of(log.index).get(log.database()).await?;
        let Some(directory) = stored else {
            return if source == Source::Restored { Ok(Vec::new()) } else { Err(gap(log.index)) };
        };
        // First, so that a replica which still runs can acknowledge nothing that is left out.
        if let Some(end) = locate(log.database(), &directory, END_ONLY).await? {
            log.database().seal(end.segment, end.next, Sequel::Closed).await.ok();
            // The snapshot has the log from before its mark, so it has nothing to save.
            if source == Source::Restored && end.next <= directory.mark {
                return Ok(directory.segment_ids().collect());
            }
        }
        let (state, stop) = log.replay(&directory).await?;
        let is_overtaken = || async { Ok::<_, StoreError>(log.directory().await? != directory) };
        match stop {
            Stop::End => continue,
            Stop::Gone if is_overtaken().await? => continue,
            Stop::Gone if source == Source::Live => return Err(gap(log.index)),
            Stop::Gone | Stop::Closed => log.set_state(Some(state)),
        }
        if let Some(saved) = log.save(source).await? {
            return Ok(directory.segment_ids().chain(saved.segment_ids()).collect());
        }
    }
    Err(StoreError::new(
        "a log can't be closed: stop every replica, and check the database's nodes",
    ))
}

fn unfinished(logs: u32) -> StoreError {
    StoreError::new(format_args!(
        "`keywell migrate --log-shards` has closed the logs, and has not finished. If it no longer \
         runs, run it again, with the new number or with the old one, {logs}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_larger_database_gets_more_logs() {
        assert_eq!([0, 1, 2, 3, 6, 5000].map(logs_for), [2, 2, 2, 4, 8, MAX_LOGS]);
    }
}
