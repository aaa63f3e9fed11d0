//! The durable queue that holds transactions, workers' messages and what is set aside.
//!
//! One register, the head, has the newest items and lists the pages that have the rest. Every change
//! is one conditional write of it, so any replica may append, read or trim at any moment.

mod append;
pub mod cell;
mod fairness;
mod head;
mod item;
pub mod monitor;
mod page;
mod pages;
mod read;
mod recipients;
mod repair;
mod trim;
mod upkeep;

use std::{
    num::NonZeroU32,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64},
    },
    time::Duration,
};

use async_trait::async_trait;
use keywell_store::{Name, Registers, Throttle};
use metrics::{Counter, counter};
use tokio::sync::{Mutex, RwLock};
use tokio_util::task::TaskTracker;

pub use self::{
    append::{Appended, Batch},
    head::Head,
    item::{Item, Load},
    page::Page,
    trim::{Sieve, Verdict},
    upkeep::Upkeep,
};
use self::{cell::Cell, fairness::Eviction, pages::Pages};
use crate::{Result, group_commit::GroupCommit};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Transactions,
    Messages,
    SetAside,
}

impl Use {
    pub const ALL: [Self; 3] = [Self::Transactions, Self::Messages, Self::SetAside];

    /// In metrics and logs.
    pub fn label(self) -> &'static str {
        ["transactions", "messages", "set_aside"][self as usize]
    }

    pub fn reads(self) -> Counter {
        if self == Self::Messages { counter!(monitor::MESSAGE_READS) } else { Counter::noop() }
    }

    fn register(self) -> Name {
        Name::Moves(["queues/transactions", "queues/messages", "queues/set-aside"][self as usize])
    }
}

/// How far a queue's readers were at one moment.
pub trait Progress: Send + Sync {
    /// Whether they are done with the item.
    fn has(&self, item: &Item) -> bool;

    /// Whether they are known to be done with all of these.
    fn covers(&self, numbers: &Range<u64>) -> bool;

    /// A sum that changes whenever they are done with more of these, and is 0 if with none.
    fn stamp(&self, numbers: &Range<u64>) -> u64;

    /// They have touched no item from this number on.
    fn end(&self) -> u64;

    /// Whether the item is on its way to them, and must stay as it is.
    fn is_using(&self, _number: u64) -> bool {
        false
    }

    /// The size of such items. The bound leaves it out, since other senders would pay for it.
    fn used_bytes(&self) -> u64 {
        0
    }

    /// Into how many shards they are split.
    fn shard_count(&self) -> NonZeroU32 {
        NonZeroU32::MIN
    }
}

/// Those who read a queue, and keep their progress in a register of their own.
#[async_trait]
pub trait Readers: Send + Sync {
    /// It is durable, and may be a little old.
    async fn progress(&self) -> Result<Arc<dyn Progress>>;
}

/// What a process's queues share.
#[derive(Clone)]
pub struct Context {
    pub store: Arc<dyn Registers>,
    pub tasks: TaskTracker,
    /// How long an append's caller waits.
    pub patience: Duration,
    /// Taken while the queues of an earlier release are converted. Appends wait meanwhile.
    pub upgrade: Arc<RwLock<()>>,
}

impl Context {
    pub fn new(store: Arc<dyn Registers>, patience: Duration) -> Self {
        Self { store, tasks: TaskTracker::new(), patience, upgrade: Arc::default() }
    }
}

/// One replica's view of a queue.
pub struct Queue {
    pub purpose: Use,
    pub bound: Load,
    pub head: Cell<Head>,
    context: Context,
    readers: Arc<dyn Readers>,
    /// Where the remains of damaged pages go, unless that is this queue.
    set_aside: Option<Arc<Queue>>,
    pages: Pages,
    /// The readers', when they were last asked.
    shard_count: AtomicU32,
    batches: GroupCommit<Batch, Result<Appended>>,
    eviction: Mutex<Eviction>,
    /// By this process.
    dropped: AtomicU64,
    drop_log: Throttle,
}

impl Queue {
    /// Reads nothing until it is used.
    pub fn new(
        (purpose, bound): (Use, Load),
        context: &Context,
        readers: Arc<dyn Readers>,
        set_aside: Option<Arc<Self>>,
    ) -> Arc<Self> {
        let reads = purpose.reads();
        Arc::new(Self {
            purpose,
            bound,
            head: Cell::new(context.store.clone(), purpose.register(), reads.clone()),
            pages: Pages::new(context.store.clone(), purpose.register().text(), reads),
            context: context.clone(),
            readers,
            set_aside,
            shard_count: 1.into(),
            batches: GroupCommit::default(),
            eviction: Mutex::default(),
            dropped: 0.into(),
            drop_log: Throttle::new(3, 10),
        })
    }

    /// Whether anything was ever appended to this store's queue.
    pub async fn was_used(store: &dyn Registers, purpose: Use) -> Result<bool> {
        Ok(cell::register::<Head>(purpose.register()).get(store).await?.value.next > 0)
    }
}
