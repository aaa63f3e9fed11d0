//! The log's registers. Every access is by name, so removed entries never slow a read.

use std::{sync::Arc, time::Duration};

use keywell_domain::FormatError;
use keywell_store::Store;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{delivery::Delivery, entry::Entry, queue::Queue};
use crate::{KeyService, Result, Stored, shared::registers::Format};

pub const QUEUE: &str = "transactions/queue";
pub const DELIVERY: &str = "transactions/delivery";
const PING: &str = "transactions/ping";
/// Counts the times that the collector has ruled out bodies which the log didn't name.
const SWEEPS: &str = "transactions/sweeps";
/// In a rolling upgrade, replicas of release 0.1.0 may get transactions for a while after they
/// were shut out of the keys. For so long the log stays in a format that they can append to.
const UPGRADE_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Log {
    pub store: Arc<dyn Store>,
    opened: Instant,
    /// As the last append left them. Parsing them again would be most of an append's work.
    last_ends: Arc<Mutex<Option<Ends>>>,
}

type Ends = (Stored<Queue>, Stored<Delivery>);

impl Log {
    pub fn of(keys: &KeyService) -> Self {
        Self { store: keys.store().clone(), opened: Instant::now(), last_ends: Arc::default() }
    }

    pub async fn queue(&self) -> Result<Stored<Queue>> {
        Stored::read(&*self.store, QUEUE).await
    }

    pub async fn delivery(&self) -> Result<Stored<Delivery>> {
        Stored::read(&*self.store, DELIVERY).await
    }

    pub async fn ends(&self) -> Result<Ends> {
        let (queue, delivery) = self.last_ends.lock().take().unzip();
        let store = &*self.store;
        tokio::try_join!(
            Stored::read_again(store, QUEUE, queue),
            Stored::read_again(store, DELIVERY, delivery)
        )
    }

    /// Both must be as the store has or had them.
    pub fn remember(&self, ends: Ends) {
        *self.last_ends.lock() = Some(ends);
    }

    /// Moves `delivery` past what only the bookmark has confirmed.
    pub async fn catch_up(&self, delivery: &mut Delivery) -> Result<()> {
        if delivery.frozen().nth(1).is_some()
            && let Some(bookmark) = self.store.read_bookmark().await?
        {
            delivery.confirm_through(&bookmark.id);
        }
        Ok(())
    }

    /// Whether either end may be written in a format that release 0.1.0 refuses.
    pub fn may_upgrade(&self, queue: &Stored<Queue>, delivery: &Stored<Delivery>) -> bool {
        let is_new = queue.version.is_none() && delivery.version.is_none();
        is_new
            || [queue.format(), delivery.format()].contains(&Format::Second)
            || !self.store.is_shared()
            || self.opened.elapsed() >= UPGRADE_AFTER
    }

    /// After this, the log can't come to name a body that was stored before it. A lost race is as
    /// good as a write here: each register only has to change.
    pub async fn fence(&self) -> Result<()> {
        let store = &*self.store;
        let mut sweeps = Stored::<u64>::read_or_reset(store, SWEEPS).await?;
        sweeps.value += 1;
        sweeps.write(store).await?;
        self.queue().await?.write(store).await?;
        self.delivery().await?.write(store).await.map(drop)
    }

    pub async fn sweeps(&self) -> Result<u64> {
        Ok(Stored::read_or_reset(&*self.store, SWEEPS).await?.value)
    }

    /// The undelivered entries from `number` to the end of its page, or to the next damaged one.
    /// None at the end of the log.
    pub async fn entries_from(&self, queue: &Queue, number: u64) -> Result<Vec<Entry>> {
        let page = queue.page_of(number);
        let stored = match number < queue.first() {
            true => page.entries(&page.raw(&*self.store).await?),
            false => queue.recent.clone(),
        };
        let numbered = stored.into_iter().skip_while(|entry| entry.number != number).zip(number..);
        let entries = Vec::from_iter(
            numbered.map_while(|(entry, due)| (entry.number == due).then_some(entry)),
        );
        if entries.is_empty() && number < queue.next {
            return Err(FormatError::Damaged("a page of the transaction log").into());
        }
        Ok(entries)
    }

    /// A value that changes with every ping, and whenever an operator wants the courier to look.
    pub async fn last_ping(&self) -> Result<u64> {
        Ok(Stored::read_or_reset(&*self.store, PING).await?.value)
    }

    pub async fn mark_ping(&self) -> Result<()> {
        let mut ping = Stored::<u64>::read_or_reset(&*self.store, PING).await?;
        ping.value = ping.value.wrapping_add(1);
        // Losing a race is as good: the winner changed it.
        ping.write(&*self.store).await.map(drop)
    }
}
