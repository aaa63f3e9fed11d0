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
    serving::Serving,
};
use crate::{Changed, ErrorKind, NoticeReader, Notices, Position, Result, Shard};

/// Just under the feed's round, so that one read of a log serves all its readers in that round.
const FRESH_ENOUGH: Duration = Duration::from_millis(45);
const HISTORY_PAGE: usize = 100;

pub struct Follower {
    serving: Arc<Serving>,
    position: Position,
    shard: Shard,
    /// By log: where a reader that is behind the recent entries reads on.
    tips: Vec<Option<Tip>>,
}

impl Follower {
    pub fn new(serving: Arc<Serving>, position: Position, shard: Shard) -> Self {
        Self { serving, position, shard, tips: Vec::new() }
    }

    async fn next_in(&mut self, node: &Node) -> Result<Notices> {
        let Some(position) = node.shared.layout.translate(&self.position) else {
            // It fails if the position is from a split that this node has not met yet.
            return Ok(Notices::Lost { resume: node.position().await? });
        };
        if std::mem::replace(&mut self.position, position).series != self.position.series {
            self.tips.clear();
        }
        self.tips.resize(node.logs.len(), None);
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
            let inheritance = node.shared.layout.inheritance(log.index);
            for entry in entries.into_iter().flatten() {
                let writes = read_heads(&entry.heads)?.writes.into_iter();
                let is_inherited = entry.position <= inheritance.end;
                let writes = writes.filter(|it| !is_inherited || inheritance.has(&it.device));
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

#[async_trait]
impl NoticeReader for Follower {
    async fn next(&mut self) -> Result<Notices> {
        let mut node = self.serving.node().await?;
        loop {
            match self.next_in(&node).await {
                Err(error) if error.kind == ErrorKind::Final => {
                    node = self.serving.after(&node).await?.ok_or(error)?;
                }
                notices => return notices,
            }
        }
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
        let layout = &self.shared.layout;
        let ancestor = layout.ancestors.iter().find(|it| after < it.end_of(self.index));
        let (name, last) = ancestor.map_or((layout.name_of(self.index), u64::MAX), |it| {
            (it.name_of(self.index), it.end_of(self.index))
        });
        let mut from = tip.take().filter(|tip| tip.next == after + 1);
        if from.is_none()
            && let Some(directory) = name.directory().get(self.database()).await?
        {
            from = locate(self.database(), &directory, after + 1).await?;
        }
        if let Some(from) = from {
            let step = read_on(self.database(), from).await?;
            if step.stop != Some(Stop::Gone) || !step.entries.is_empty() {
                *tip = Some(step.tip).filter(|tip| tip.next <= last);
                return Ok(Some(step.entries));
            }
        }
        let name = name.in_history();
        let kept = self.database().read_history(name, after + 1, HISTORY_PAGE).await?.into_iter();
        let in_order = kept.zip(after + 1..).take_while(|(entry, at)| entry.position == *at);
        let entries = Vec::from_iter(in_order.map(|(entry, _)| entry));
        Ok((!entries.is_empty()).then_some(entries))
    }
}
