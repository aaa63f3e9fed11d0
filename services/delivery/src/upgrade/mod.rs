//! Brings the queues that releases 0.1.0 and 0.2.0 stored into today's.
//!
//! Each old queue's register is fenced first, so that no older replica can add to it or deliver from
//! it. Then its items are copied under their own numbers, and deleted. So the conversion can be cut
//! short, repeated and raced.

mod aside;
mod chunks;
mod messages;
mod transactions;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use keywell_store::{Backoff, Races, Registers, Store, Versioned};

use crate::{
    Error, RelayControl, Result,
    aside::NoReaders,
    queue::{Context, Item, Load, Queue, Use},
};

/// As a format version, which no older release knows. What the register held follows, until that is
/// converted.
const FENCE: u8 = 3;
const OLD_FRONT: &str = "transactions/delivery";
const BACKOFF: Backoff = Backoff::millis(250, 10_000);
/// An older courier goes on for a second without a write of its front.
const LAST_DELIVERIES: Duration = Duration::from_millis(1500);
const BATCH_BYTES: usize = 4 << 20;

/// Today's queues.
struct Target {
    store: Arc<dyn Store>,
    backlog: Arc<Queue>,
    messages: Arc<Queue>,
    set_aside: Arc<Queue>,
}

impl Target {
    fn of(store: &Arc<dyn Store>) -> Self {
        let context = Context::new(store.clone(), Duration::MAX);
        let queue =
            |purpose| Queue::new((purpose, Load::UNBOUNDED), &context, Arc::new(NoReaders), None);
        let [backlog, messages, set_aside] = Use::ALL.map(queue);
        Self { store: store.clone(), backlog, messages, set_aside }
    }
}

fn old_name(purpose: Use) -> &'static str {
    match purpose {
        Use::Transactions => "transactions/queue",
        Use::Messages => "messages/queue",
        Use::SetAside => "transactions/aside",
    }
}

/// Whether an older release's queue is still to be converted.
pub async fn is_due(store: &dyn Registers, purpose: Use) -> Result<bool> {
    has_contents(store, old_name(purpose)).await
}

async fn has_contents(store: &dyn Registers, name: &str) -> Result<bool> {
    Ok(store.read_register(name).await?.is_some_and(|old| old.value[..] != [FENCE]))
}

/// Returns what the register held, unless that is nothing or is converted.
async fn fence(store: &dyn Registers, name: &str) -> Result<Option<Bytes>> {
    let mut races = Races::default();
    loop {
        let old = store.read_register(name).await?;
        let value = old.as_ref().map(|old| old.value.clone()).unwrap_or_default();
        if value.first() == Some(&FENCE) {
            return Ok((value.len() > 1).then(|| value.slice(1..)));
        }
        let fenced = Versioned::new([&[FENCE], &value[..]].concat());
        store.swap(name, old.map(|old| old.version), Some(fenced)).await?;
        races.lost().await?;
    }
}

async fn empty(store: &dyn Registers, name: &str) -> Result<()> {
    if let Some(old) = store.read_register(name).await?.filter(|old| old.value.len() > 1) {
        store.swap(name, Some(old.version), Some(Versioned::new(vec![FENCE]))).await?;
    }
    Ok(())
}

/// Adds the items that the queue doesn't have yet, and moves its end at least to `next`.
async fn carry_over(queue: &Queue, items: Vec<Item>, next: u64) -> Result<()> {
    let add = |head: &mut crate::queue::Head| {
        let first = head.next;
        for item in items.iter().filter(|item| item.number >= first) {
            head.allowance = [head.allowance, item.load()].into_iter().sum();
            head.recent.push(item.clone());
        }
        head.next = first.max(next);
    };
    queue.extend(add).await?;
    queue.shelve().await?;
    queue.sweep().await
}

/// What looks damaged may only have been deleted by a quicker replica.
async fn is_carried(queue: &Queue, number: u64) -> Result<bool> {
    Ok(number < queue.head.read().await?.value.next)
}

impl RelayControl {
    /// For a replica. Appends and delivery wait from this call until the future ends, which is once
    /// the queues are converted.
    pub fn upgrade(&self) -> impl Future<Output = ()> + use<> {
        let (control, waiting) = (self.clone(), self.context.upgrade.clone().try_write_owned());
        async move {
            for failures in 0.. {
                let Err(error) = control.convert().await else { break };
                tracing::error!(%error, "can't convert the queues of the last release yet");
                tokio::time::sleep(BACKOFF.after(failures)).await;
            }
            drop(waiting);
        }
    }

    /// For a command, which must not stop an older replica's delivery.
    pub async fn upgrade_if_idle(&self) -> Result<()> {
        let mut is_needed = has_contents(&*self.store, OLD_FRONT).await?;
        for purpose in Use::ALL {
            is_needed |= is_due(&*self.store, purpose).await?;
        }
        match is_needed {
            false => Ok(()),
            true if self.store.has_lease_holder().await? => Err(Error::Unavailable(
                "An older keywell delivers from this keyspace, or did until it was killed: start \
                 a replica of this release first, or use --grpc-url"
                    .into(),
            )),
            true => self.convert().await,
        }
    }

    async fn convert(&self) -> Result<()> {
        convert(&self.store).await?;
        for queue in [&self.backlog, &self.mailbox.queue, &self.set_aside] {
            // One that is damaged fails its own users.
            queue.head.read().await.ok();
        }
        Ok(())
    }
}

/// Converts whatever an earlier release has left waiting in this store.
pub async fn convert(store: &Arc<dyn Store>) -> Result<()> {
    let (target, store) = (&Target::of(store), &**store);
    let (end, messages, index, front) = tokio::try_join!(
        fence(store, old_name(Use::Transactions)),
        fence(store, old_name(Use::Messages)),
        fence(store, old_name(Use::SetAside)),
        fence(store, OLD_FRONT),
    )?;
    // First, since the others may add to it.
    if let Some(index) = index {
        aside::convert(target, &index).await?;
        empty(store, old_name(Use::SetAside)).await?;
    }
    if let Some(index) = messages {
        messages::convert(target, &index).await?;
        empty(store, old_name(Use::Messages)).await?;
    }
    if end.is_some() || front.is_some() {
        if store.has_lease_holder().await? {
            store.give_way(LAST_DELIVERIES).await;
        }
        transactions::convert(target, end, front).await?;
        empty(store, old_name(Use::Transactions)).await?;
        empty(store, OLD_FRONT).await?;
    }
    Ok(())
}
