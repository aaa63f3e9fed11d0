//! What one replica does for all workers: tends their queue, and measures each shard's lag.

use keywell_store::Shard;

use super::{Mailbox, acks::Acks, monitor::Gauges, search::Search};
use crate::{Result, queue};

#[derive(Default)]
pub struct Upkeep {
    queue: queue::Upkeep,
    /// For each shard, up to its oldest waiting message.
    searches: Vec<Search>,
    gauges: Gauges,
}

impl Upkeep {
    /// Says whether the mailbox holds anything.
    pub async fn round(&mut self, mailbox: &Mailbox) -> Result<bool> {
        let is_in_use = mailbox.queue.tend(&mut self.queue).await?;
        let head = mailbox.queue.head.latest();
        if head.revision == 0 && !mailbox.is_on() {
            return Ok(false);
        }
        let acks = mailbox.acks.recent().await?;
        if acks.value.has_leftovers_before(head.value.first()) {
            mailbox.acknowledge_all_before(head.value.first()).await?;
        }
        self.gauges.set_totals(head.value.load(), mailbox.queue.fill());
        self.measure_lag(mailbox, &acks.value).await.map(|()| is_in_use)
    }

    async fn measure_lag(&mut self, mailbox: &Mailbox, acks: &Acks) -> Result<()> {
        let count = acks.shard_count();
        if self.searches.len() != count.get() as usize {
            self.searches =
                (0..count.get()).map(|index| Search::new(Shard { index, count })).collect();
        }
        let mut oldest = Vec::new();
        for search in &mut self.searches {
            let (found, _) = search.step(mailbox, acks, 1).await?;
            if let Some(message) = found.first() {
                search.position = message.number;
            }
            oldest.push(found.first().map(|message| message.at_ms));
        }
        self.gauges.set_lags(&oldest);
        Ok(())
    }
}

impl Mailbox {
    pub(super) async fn acknowledge_all_before(&self, end: u64) -> Result<()> {
        self.acks.edit().await?.update(|acks| acks.add_all_before(end)).await
    }
}
