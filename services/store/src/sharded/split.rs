//! Splits each log into several, while replicas serve.
//!
//! The wish is stored in the layout first, so that whoever meets a closed log can finish the work:
//! close the others, and store a layout whose logs go on from their ends. No device is copied. A
//! new log reads its parent's last entries as its own, until it has a checkpoint past them.

use futures_util::future::try_join_all;

use super::{
    END_ONLY, MAX_LOGS, MAX_SPLIT, Sequel,
    chain::{Tip, find_end},
    checkpoint::retire_segment,
    layout::{Ancestor, Directory, LAYOUT, Layout, StoredLayout},
    log::Log,
    node::Node,
    startup::Startup,
};
use crate::{Races, Result, StoreError, Stored};

/// A busy owner wins most races for a log's end, but only until it learns of the split.
const SEALS: usize = 20;
/// Those who close the same logs make each other's conditional writes time out.
const FAILURES: usize = 3;
const CHECKPOINTS: usize = 3;

impl Startup<'_> {
    /// The layout, once any split that was begun is finished.
    pub async fn current(&self) -> Result<Stored<StoredLayout>> {
        let (mut races, mut failures) = (Races::default(), 0);
        loop {
            races.lost().await?;
            let stored = LAYOUT.read(&**self.database).await?;
            let wish = stored.value.0.as_ref().and_then(|it| Some((it.clone(), it.splits_into?)));
            let Some((parent, logs)) = wish else { return Ok(stored) };
            match self.finish_split(stored, parent, logs).await {
                Err(_) if failures < FAILURES => failures += 1,
                finished => finished?,
            }
        }
    }

    pub async fn change_logs(&self, logs: u32) -> Result<()> {
        let mut races = Races::default();
        loop {
            races.lost().await?;
            let mut stored = self.current().await?;
            let Some(layout) = &mut stored.value.0 else {
                self.begin(stored, logs, 0).await?;
                continue;
            };
            check_split(layout.logs, logs)?;
            let is_due = async {
                // It fails on a log that has lost its end, at which the split would stick.
                let is_done = self.is_open(layout).await? && layout.logs == logs;
                if is_done { Ok(false) } else { self.end_last_split(layout).await.map(|()| true) }
            };
            match is_due.await {
                Ok(false) => return Ok(()),
                Ok(true) => {
                    layout.splits_into = Some(logs);
                    stored.write(&**self.database).await?;
                }
                Err(error) if self.is_current(layout).await? => return Err(error),
                Err(_) => {}
            }
        }
    }

    /// Does nothing if a log's end keeps moving, or if another process is quicker.
    async fn finish_split(
        &self,
        stored: Stored<StoredLayout>,
        parent: Layout,
        logs: u32,
    ) -> Result<()> {
        let ends = try_join_all((0..parent.logs as usize).map(|log| self.close(&parent, log)));
        let Some(ends) = ends.await?.into_iter().collect() else { return Ok(()) };
        if !self.is_current(&parent).await? {
            return Ok(());
        }
        let mut layout = Layout { series: Layout::new_series(), logs, splits_into: None, ..parent };
        layout.ancestors.push(Ancestor { series: parent.series, ends });
        self.install(stored, layout).await.map(drop)
    }

    /// Returns the log's last entry, once no other can follow it.
    async fn close(&self, layout: &Layout, log: usize) -> Result<Option<u64>> {
        for _ in 0..SEALS {
            let (end, is_closed) = find_end(&**self.database, layout, log).await?;
            if is_closed || self.database.seal(end.segment, end.next, Sequel::Closed).await? {
                return Ok(Some(end.next - 1));
            }
        }
        Ok(None)
    }

    /// A log reads only its parent's entries, so none may still need those of its grandparent.
    /// The owners see to that within a checkpoint, if any run.
    async fn end_last_split(&self, layout: &Layout) -> Result<()> {
        let (node, _writers) =
            Node::new(self.database.clone(), layout.clone(), self.settings.clone(), None);
        let save = async |log: &Log| {
            if layout.inherits(log.database(), log.index).await? {
                log.sync().await?;
                log.checkpoint().await?;
            }
            Ok::<_, StoreError>(())
        };
        for _ in 0..CHECKPOINTS {
            try_join_all(node.logs.iter().map(|log| save(log))).await?;
            let retired = try_join_all(node.logs.iter().map(|log| log.retire_parent())).await?;
            if !retired.contains(&false) {
                return Ok(());
            }
        }
        Err(StoreError::new(
            "the logs have had no trusted checkpoint since their last split: check the \
             database's nodes, and try again",
        ))
    }
}

impl Log {
    /// The first of a parent's logs deletes it, once none of them reads it. False until then.
    pub async fn retire_parent(&self) -> Result<bool> {
        let (database, layout) = (self.database(), &self.shared.layout);
        let Some(parent) = layout.ancestors.last().filter(|it| self.index < it.ends.len()) else {
            return Ok(true);
        };
        let name = parent.name_of(self.index);
        let Some(directory) = name.directory().get(database).await? else { return Ok(true) };
        for child in (self.index..layout.logs as usize).step_by(parent.ends.len()) {
            if layout.inherits(database, child).await? {
                return Ok(false);
            }
        }
        // Listed first, since a deleted segment no longer names the next.
        let mut segments = directory.segments;
        while let Some(&(_, last)) = segments.last()
            && let Some(end) = database.read_segment(last, END_ONLY, 2).await?.end
            && let Sequel::Segment(later) = end.sequel
        {
            segments.push((end.next, later));
        }
        let list = |stored: &mut Option<Directory>| {
            let directory = stored.as_mut()?;
            directory.add_segments(&segments);
            Some(directory.segments == segments)
        };
        // Otherwise another process has deleted a segment meanwhile, and the list may be short.
        match name.directory().update(database, list).await? {
            Some(true) => {}
            differs => return Ok(differs.is_none()),
        }
        for (next, segment) in segments {
            retire_segment(database, name, Tip { segment, next }).await?;
        }
        name.directory().sparse().set(database, None).await?;
        Ok(true)
    }
}

fn check_split(old: u32, new: u32) -> Result<()> {
    if new.is_multiple_of(old) && (1..=MAX_SPLIT).contains(&(new / old)) {
        return Ok(());
    }
    Err(StoreError::new(format_args!(
        "the keyspace has {old} logs, and a log can only be split, into at most {MAX_SPLIT} at a \
         time. So the new number must be a multiple of {old}, up to {}",
        (old * MAX_SPLIT).min(MAX_LOGS)
    )))
}
