//! Finds the logs, or makes them: at the first start, and after a restore.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};

use super::{
    Database, END_ONLY, MAX_LOGS, Sequel, ShardedSettings,
    chain::{Stop, find_end, locate},
    checkpoint::Source,
    layout::{Directory, HASH, LAYOUT, Layout, StoredLayout},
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
const LOGS_MADE_AT_ONCE: usize = 32;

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
            let Some(layout) = stored.value.0.clone() else {
                let logs = match self.settings.logs {
                    Some(logs) => logs,
                    None => logs_for(self.database.node_states().await?.len()),
                };
                self.begin(stored, logs, epoch).await?;
                continue;
            };
            self.check(&layout)?;
            if layout.restore_epoch >= epoch {
                if layout.splits_into.is_some() {
                    self.current().await?;
                // A log that can't be read says so when it is used, and the others serve.
                } else if self.is_open(&layout).await != Ok(false) {
                    return Ok(layout);
                } else if self.is_current(&layout).await? {
                    return Err(unfinished(layout.logs));
                }
                continue;
            }
            tracing::info!("saving what the logs hold from before the restore");
            self.renew(stored, &layout, epoch).await?;
        }
    }

    pub async fn is_current(&self, layout: &Layout) -> Result<bool> {
        Ok(LAYOUT.get(&**self.database).await?.0.as_ref() == Some(layout))
    }

    pub async fn is_open(&self, layout: &Layout) -> Result<bool> {
        let ends = (0..layout.logs as usize).map(|log| find_end(&**self.database, layout, log));
        Ok(try_join_all(ends).await?.iter().all(|(_, is_closed)| !is_closed))
    }

    fn check(&self, layout: &Layout) -> Result<()> {
        let problem = match self.settings.logs {
            _ if layout.hash != HASH || layout.logs == 0 => {
                format!(
                    "the logs use the hash {:?}, which this release lacks: upgrade keywell",
                    layout.hash
                )
            }
            // A smaller number may be from before a split.
            Some(own) if !layout.logs.is_multiple_of(own) => format!(
                "the keyspace has {} logs, not {own} (--log-shards). Leave the flag out, or change \
                 the number with `keywell migrate --log-shards`",
                layout.logs
            ),
            _ => return Ok(()),
        };
        Err(StoreError::new(problem))
    }

    /// Closes the logs, saves their changes, and puts new ones in their place.
    async fn renew(&self, stored: Stored<StoredLayout>, layout: &Layout, epoch: u64) -> Result<()> {
        // Each on its own, since a snapshot may have a log and its parent as of different moments.
        let series = Vec::from_iter(layout.parent().into_iter().chain([layout.clone()]));
        let saved = async {
            let mut segments = Vec::new();
            for layout in &series {
                let (node, _writers) =
                    Node::new(self.database.clone(), layout.clone(), self.settings.clone(), None);
                let saved = try_join_all(node.logs.iter().map(|log| close_and_save(log))).await?;
                segments.push(saved.concat());
            }
            Ok::<_, StoreError>(segments)
        };
        let saved = saved.await;
        // A racing replica may have finished, and deleted what was being read.
        if !self.is_current(layout).await? {
            return Ok(());
        }
        let segments = saved?;
        if self.begin(stored, layout.logs, epoch).await? {
            for (layout, segments) in series.iter().zip(segments) {
                self.discard(layout, &segments).await?;
            }
            layout.counted().sparse().set(&**self.database, None).await?;
        }
        Ok(())
    }

    /// Says whether these logs are now the keyspace's.
    pub async fn begin(
        &self,
        stored: Stored<StoredLayout>,
        logs: u32,
        restore_epoch: u64,
    ) -> Result<bool> {
        let database = &**self.database;
        let not_before = NOT_BEFORE.get(database).await?;
        let wait = not_before.saturating_sub(database.now().await?);
        tokio::time::sleep(Duration::from_micros(wait).min(LONGEST_WAIT)).await;
        let first_rows = database.scan_rows(i64::MIN, 2).await?;
        let layout = Layout {
            series: Layout::new_series(),
            logs,
            hash: HASH.into(),
            base: database.now().await?.max(stored.value.0.as_ref().map_or(0, |old| old.base + 1)),
            restore_epoch,
            // A fenced replica's write that only a minority has may surface at any time.
            began_empty: not_before == 0 && first_rows.rows.is_empty() && first_rows.next.is_none(),
            is_restored: stored.value.0.is_some(),
            ancestors: Vec::new(),
            splits_into: None,
        };
        self.install(stored, layout).await
    }

    /// Makes the layout's logs, and says whether it has taken the place of the stored one.
    pub async fn install(&self, mut stored: Stored<StoredLayout>, layout: Layout) -> Result<bool> {
        let (database, new) = (&**self.database, &layout);
        let make = |log| async move {
            let (first, segment) = (new.inheritance(log).end + 1, rand::random());
            database.create_segment(segment, first).await?;
            let directory = Directory {
                mark: 0,
                segments: vec![(first, segment)],
                totals: Totals::default(),
                counted: None,
            };
            new.name_of(log).directory().set(database, Some(directory)).await?;
            Ok::<_, StoreError>(segment)
        };
        let made = stream::iter(0..layout.logs as usize).map(make).buffered(LOGS_MADE_AT_ONCE);
        let segments: Vec<_> = made.try_collect().await?;
        let before = stored.value.0.replace(layout.clone());
        stored.write(database).await?;
        let standing = LAYOUT.get(database).await?.0;
        // Its own split may have begun already.
        let has_stood = |it: &Layout| it.series == layout.series || it.descends_from(layout.series);
        let is_installed = standing.as_ref().is_some_and(has_stood);
        if standing.is_some() && standing != before && !is_installed {
            self.discard(&layout, &segments).await?;
        }
        Ok(is_installed)
    }

    async fn discard(&self, layout: &Layout, segments: &[u64]) -> Result<()> {
        let database = &**self.database;
        for segment in segments {
            database.delete_segment(*segment).await?;
        }
        for log in 0..layout.logs as usize {
            layout.name_of(log).directory().sparse().set(database, None).await?;
        }
        Ok(())
    }
}

/// Appends cost about the same whatever they hold, so few logs and large groups win. A power of two
/// lets workers, whose number mostly is one, read only their own.
pub(super) fn logs_for(nodes: usize) -> u32 {
    nodes.clamp(2, MAX_LOGS as usize).next_power_of_two() as u32
}

/// Returns the log's segments.
async fn close_and_save(log: &Log) -> Result<Vec<u64>> {
    let layout = &log.shared.layout;
    let read = async || layout.name_of(log.index).directory().get(log.database()).await;
    for _ in 0..ATTEMPTS {
        let stored = read().await?;
        let Some(mut directory) = stored.clone() else { return Ok(Vec::new()) };
        // What it inherits is saved by now.
        directory.mark = directory.mark.max(layout.inheritance(log.index).end);
        // First, so that a replica which still runs can acknowledge nothing that is left out.
        if let Some(end) = locate(log.database(), &directory, END_ONLY).await? {
            log.database().seal(end.segment, end.next, Sequel::Closed).await.ok();
            // The snapshot has the log from before its mark, so it has nothing to save.
            if end.next <= directory.mark {
                return Ok(directory.segment_ids().collect());
            }
        }
        let (state, stop) = log.replay(&directory).await?;
        match stop {
            Stop::End => continue,
            Stop::Gone if read().await? != stored => continue,
            Stop::Gone | Stop::Closed => log.set_state(Some(state)),
        }
        if let Some(saved) = log.save(Source::Restored).await? {
            return Ok(directory.segment_ids().chain(saved.segment_ids()).collect());
        }
    }
    Err(StoreError::new(
        "a log can't be closed: stop every replica, and check the database's nodes",
    ))
}

fn unfinished(logs: u32) -> StoreError {
    StoreError::new(format_args!(
        "the logs were closed, by a start with a higher --restore-epoch or by an earlier \
         `keywell migrate --log-shards`, which has not finished. If it no longer runs, start with \
         that epoch, or run `keywell migrate --log-shards {logs}`"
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
