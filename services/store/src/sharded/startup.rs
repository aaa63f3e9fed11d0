//! Finds the logs, or makes them: at the first start, after a restore, and for a new number.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::{
    Database, END_ONLY, MAX_LOGS, Role, Sequel, ShardedSettings,
    chain::{Stop, locate},
    checkpoint::Source,
    count::Progress,
    layout::{Directory, HASH, LAYOUT, Layout, gap},
    log::Log,
    node::Node,
    register::{Stored, raise_format},
};
use crate::{Result, StoreError, Totals};

/// Each is cut short by an append, or by a node's restart.
const ATTEMPTS: usize = 100;

pub struct Startup<'a> {
    pub database: &'a Arc<dyn Database>,
    pub settings: &'a ShardedSettings,
}

impl Startup<'_> {
    /// The layout to serve under `epoch`.
    pub async fn layout(&self, epoch: u64) -> Result<Layout> {
        loop {
            let stored = Stored::<Layout>::read(&**self.database, LAYOUT).await?;
            let Some(layout) = stored.value.clone() else {
                self.shut_out_release().await?;
                let logs = match self.settings.logs {
                    Some(logs) => logs,
                    None => logs_for(self.database.node_states().await?.len()),
                };
                self.begin(&stored, logs, epoch).await?;
                continue;
            };
            self.check(&layout)?;
            if layout.restore_epoch >= epoch {
                // A log that can't be read says so when it is used, and the others serve.
                let is_closed = self.is_open(&layout).await == Ok(false);
                return if is_closed { Err(unfinished(layout.logs)) } else { Ok(layout) };
            }
            tracing::info!("saving what the logs hold from before the restore");
            self.renew(&stored, layout.logs, epoch, Source::Restored).await?;
        }
    }

    pub async fn change_logs(&self, logs: u32) -> Result<()> {
        loop {
            let stored = Stored::<Layout>::read(&**self.database, LAYOUT).await?;
            match &stored.value {
                None if self.database.admits_release().await? => return Err(not_upgraded()),
                None => {
                    self.shut_out_release().await?;
                    self.begin(&stored, logs, 0).await?;
                }
                Some(layout) if layout.logs == logs && self.is_open(layout).await? => return Ok(()),
                Some(layout) => {
                    self.renew(&stored, logs, layout.restore_epoch, Source::Live).await?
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

    /// Its replicas write `devices` directly, which the logs would not see.
    async fn shut_out_release(&self) -> Result<()> {
        let database = &**self.database;
        if database.admits_release().await? {
            if self.settings.role == Role::Command {
                return Err(not_upgraded());
            }
            tracing::warn!("upgrading the keyspace: replicas of release 0.1.0 stop working now");
            database.shut_out_release().await?;
        }
        // So that they stop reporting ready, and delivering.
        raise_format(database, "restore-epoch", "0").await?;
        raise_format(database, "transactions/lease", "null").await
    }

    /// Closes the logs, saves their changes, and puts new ones in their place.
    async fn renew(
        &self,
        stored: &Stored<Layout>,
        logs: u32,
        epoch: u64,
        source: Source,
    ) -> Result<()> {
        let Some(layout) = &stored.value else { return Ok(()) };
        let (node, _writers) =
            Node::new(self.database.clone(), layout.clone(), self.settings.clone(), None);
        let saved = try_join_all(node.logs.iter().map(|log| close_and_save(log, source))).await;
        // A racing replica may have finished, and deleted what was being read.
        if Stored::read(&**self.database, LAYOUT).await?.value.as_ref() != Some(layout) {
            return Ok(());
        }
        let segments = saved?.concat();
        if self.begin(stored, logs, epoch).await? {
            self.discard(layout, &segments).await?;
        }
        Ok(())
    }

    /// Says whether these logs are now the keyspace's.
    async fn begin(&self, stored: &Stored<Layout>, logs: u32, restore_epoch: u64) -> Result<bool> {
        let database = &**self.database;
        let first_rows = database.scan_rows(i64::MIN, 2).await?;
        let layout = Layout {
            series: rand::random::<u64>().max(1),
            logs,
            hash: HASH.into(),
            base: database.now().await?.max(stored.value.as_ref().map_or(0, |old| old.base + 1)),
            restore_epoch,
            is_first: stored.value.is_none(),
            began_empty: first_rows.rows.is_empty() && first_rows.next.is_none(),
        };
        let mut segments = Vec::new();
        for log in 0..logs as usize {
            let segment = rand::random();
            database.create_segment(segment, 1).await?;
            let directory =
                Directory { mark: 0, segments: vec![(1, segment)], totals: Totals::default() };
            Stored::missing(&layout.directory_name(log))
                .replace(database, Some(&directory))
                .await?;
            segments.push(segment);
        }
        stored.replace(database, Some(&layout)).await?;
        let standing = Stored::<Layout>::read(database, LAYOUT).await?.value;
        if standing.is_some() && standing != stored.value && standing.as_ref() != Some(&layout) {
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
            layout.stored_directory(database, log).await?.replace(database, None).await?;
        }
        let progress = Stored::<Progress>::read(database, &layout.count_name()).await?;
        if progress.value.is_some() {
            progress.replace(database, None).await?;
        }
        Ok(())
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
        let stored = log.shared.layout.stored_directory(log.database(), log.index).await?;
        let Some(directory) = stored.value else {
            return if source == Source::Restored { Ok(Vec::new()) } else { Err(gap(log.index)) };
        };
        // First, so that a replica which still runs can acknowledge nothing that is left out.
        if let Some(end) = locate(log.database(), &directory, END_ONLY).await? {
            log.database().seal(end.segment, end.next, Sequel::Closed).await.ok();
            // The snapshot has the log from before its mark, so it has nothing to save.
            if source == Source::Restored && end.next <= directory.mark {
                return Ok(directory.segments.iter().map(|(_, it)| *it).collect());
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
            return Ok(directory
                .segments
                .iter()
                .chain(&saved.segments)
                .map(|(_, it)| *it)
                .collect());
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

fn not_upgraded() -> StoreError {
    StoreError::new(
        "no replica of this release has served this keyspace yet, and only one may upgrade it: \
         start one first, or use --grpc-url",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_larger_database_gets_more_logs() {
        assert_eq!([0, 1, 2, 3, 6, 5000].map(logs_for), [2, 2, 2, 4, 8, MAX_LOGS]);
    }
}
