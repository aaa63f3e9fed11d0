//! The logs as the count feed.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::{
    Entry,
    chain::{Stop, Tip, locate, read_on},
    entry::read_heads,
    log::Log,
    node::Node,
};
use crate::{Changed, NoticeReader, Notices, Position, Result, Shard};

/// Just under the feed's round, so that one read of a log serves all its readers in that round.
const FRESH_ENOUGH: Duration = Duration::from_millis(45);
const HISTORY_PAGE: usize = 100;

pub struct Follower {
    node: Result<Arc<Node>>,
    position: Position,
    shard: Shard,
    /// By log: where a reader that is behind the recent entries reads on.
    tips: Vec<Option<Tip>>,
}

impl Follower {
    pub fn new(node: Result<Arc<Node>>, position: Position, shard: Shard) -> Self {
        let tips = vec![None; node.as_ref().map_or(0, |node| node.logs.len())];
        Self { node, position, shard, tips }
    }
}

#[async_trait]
impl NoticeReader for Follower {
    async fn next(&mut self) -> Result<Notices> {
        let node = self.node.clone()?;
        if !node.is_own(&self.position) {
            return Ok(Notices::Lost { resume: node.position().await? });
        }
        let (shard, count) = (self.shard, node.logs.len());
        let logs = node.logs.iter().zip(&self.position.logs).zip(&mut self.tips);
        let logs = logs.filter(|((log, _), _)| shard.meets(log.index as u64, count as u64));
        let reads = logs.map(|((log, after), tip)| async move {
            log.entries_after(*after, tip).await.map(|entries| (log, entries))
        });
        let pages = try_join_all(reads).await?;
        let (mut changed, mut until, mut caught_up) = (Vec::new(), self.position.clone(), true);
        if pages.iter().any(|(_, entries)| entries.is_none()) {
            for (log, _) in pages.iter().filter(|(_, entries)| entries.is_none()) {
                until.logs[log.index] = log.recent.end();
            }
            return Ok(Notices::Lost { resume: until });
        }
        for (log, entries) in pages {
            for entry in entries.into_iter().flatten() {
                let writes = read_heads(&entry.heads)?.writes.into_iter();
                let own = writes.filter(|write| write.is_news && shard.has(write.device.user_id()));
                changed.extend(
                    own.map(|write| Changed { device: write.device, head: Some(write.head) }),
                );
                until.logs[log.index] = entry.position;
            }
            caught_up &= until.logs[log.index] >= log.recent.end();
        }
        self.position = until.clone();
        Ok(Notices::Page { changed, until, caught_up })
    }
}

impl Log {
    /// `None` if the next entry is no longer to be had.
    async fn entries_after(&self, after: u64, tip: &mut Option<Tip>) -> Result<Option<Vec<Entry>>> {
        let now = Instant::now();
        self.refresh_recent(now.checked_sub(FRESH_ENOUGH).unwrap_or(now)).await?;
        if let Some(entries) = self.recent.after(after) {
            return Ok(Some(entries));
        }
        let from = match tip.take().filter(|tip| tip.next == after + 1) {
            None => locate(self.database(), &self.directory().await?, after + 1).await?,
            known => known,
        };
        if let Some(from) = from {
            let step = read_on(self.database(), from).await?;
            if step.stop != Some(Stop::Gone) || !step.entries.is_empty() {
                *tip = Some(step.tip);
                return Ok(Some(step.entries));
            }
        }
        let name = self.shared.layout.history_name(self.index);
        let kept = self.database().read_history(name, after + 1, HISTORY_PAGE).await?.into_iter();
        let in_order = kept.zip(after + 1..).take_while(|(entry, at)| entry.position == *at);
        let entries = Vec::from_iter(in_order.map(|(entry, _)| entry));
        Ok((!entries.is_empty()).then_some(entries))
    }
}
