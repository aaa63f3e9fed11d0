//! The queue's registers. Every access is by name, so removed entries never slow a read.

pub mod aside;
pub mod blob;
mod collect;
pub mod end;
pub mod front;
pub mod moved;
pub mod page;
pub mod transaction;

use std::sync::Arc;

use keywell_domain::FormatError;
use keywell_store::{Name, Register, Store, Stored};
use parking_lot::Mutex;

use self::{end::End, front::Front, page::Page, transaction::Transaction};
use crate::Result;

pub const END: Register<End> = Register::new(Name::Moves("transactions/queue"));
pub const FRONT: Register<Front> = Register::new(Name::Moves("transactions/delivery"));
const PING: Register<u64> = Register::new(Name::Moves("transactions/ping")).or_afresh();
/// Counts the times that the collector has ruled out bodies which the queue didn't name.
const SWEEPS: Register<u64> = Register::new(Name::Moves("transactions/sweeps")).or_afresh();

#[derive(Clone)]
pub struct Queue {
    pub store: Arc<dyn Store>,
    /// As the last append left them. Parsing them again would be most of an append's work.
    last_ends: Arc<Mutex<Option<Ends>>>,
}

type Ends = (Stored<End>, Stored<Front>);

impl Queue {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, last_ends: Arc::default() }
    }

    pub async fn end(&self) -> Result<Stored<End>> {
        Ok(END.read(&*self.store).await?)
    }

    pub async fn front(&self) -> Result<Stored<Front>> {
        Ok(FRONT.read(&*self.store).await?)
    }

    pub async fn ends(&self) -> Result<Ends> {
        let (end, front) = self.last_ends.lock().take().unzip();
        let store = &*self.store;
        let (end_at, front_at) = (&END, &FRONT);
        Ok(tokio::try_join!(end_at.read_again(store, end), front_at.read_again(store, front))?)
    }

    /// Both must be as the store has or had them.
    pub fn remember(&self, ends: Ends) {
        *self.last_ends.lock() = Some(ends);
    }

    /// Moves `front` past what only the bookmark has confirmed.
    pub async fn catch_up(&self, front: &mut Front) -> Result<()> {
        if front.frozen().nth(1).is_some()
            && let Some(bookmark) = self.store.read_bookmark().await?
        {
            front.confirm_through(&bookmark.id);
        }
        Ok(())
    }

    /// After this, the queue can't come to name a body that was stored before it. A lost race is as
    /// good as a write here: each register only has to change.
    pub async fn fence(&self) -> Result<()> {
        let store = &*self.store;
        self.raise(&SWEEPS).await?;
        self.end().await?.write(store).await?;
        Ok(self.front().await?.write(store).await.map(drop)?)
    }

    pub async fn sweeps(&self) -> Result<u64> {
        Ok(SWEEPS.get(&*self.store).await?)
    }

    /// The undelivered entries from `number` to the end of its page, or to the next damaged one.
    /// None at the end of the queue.
    pub async fn entries_from(&self, end: &End, number: u64) -> Result<Vec<Transaction>> {
        let page = Page::of(number);
        let stored = match number < end.first() {
            true => page.entries(&page.raw(&*self.store).await?),
            false => end.recent.clone(),
        };
        let numbered = stored.into_iter().skip_while(|entry| entry.number != number).zip(number..);
        let entries = Vec::from_iter(
            numbered.map_while(|(entry, due)| (entry.number == due).then_some(entry)),
        );
        if entries.is_empty() && number < end.next {
            return Err(FormatError::Damaged("a page of the transaction log").into());
        }
        Ok(entries)
    }

    /// A value that changes with every ping, and whenever an operator wants the courier to look.
    pub async fn last_ping(&self) -> Result<u64> {
        Ok(PING.get(&*self.store).await?)
    }

    pub async fn mark_ping(&self) -> Result<()> {
        self.raise(&PING).await
    }

    /// Losing a race is as good: the winner changed it.
    async fn raise(&self, counter: &Register<u64>) -> Result<()> {
        let mut count = counter.read(&*self.store).await?;
        count.value = count.value.wrapping_add(1);
        Ok(count.write(&*self.store).await.map(drop)?)
    }
}
