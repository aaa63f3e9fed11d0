//! The mailbox: holds to-device messages until a worker acknowledges them.
//!
//! All messages share one numbered queue, and an acknowledgement is a range of numbers for a
//! shard. So nothing is filed by shard, and nothing moves when the number of workers changes.

mod acks;
mod append;
mod cell;
mod collect;
mod compact;
mod handover;
mod index;
mod message;
mod monitor;
mod page;
mod receipt;
mod receive;
mod recipients;
mod repair;
mod requests;
mod search;
mod upkeep;

use std::sync::Arc;

use keywell_store::Registers;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use self::{acks::Acks, append::Batch, cell::Cell, index::Index, page::Pages, requests::Request};
pub use self::{
    handover::FROM_MAILBOX,
    message::{Letter, MAX_MESSAGE_BYTES},
    receive::{Answer, Receiver, Worker},
    requests::{MAX_SHARDS, WorkerError},
};
use crate::{KeyService, Result, group_commit::GroupCommit};

/// How the mailbox behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Copy, Debug)]
pub struct MailboxSettings {
    /// Whether messages go to workers. If not, any that still wait go to the bridge.
    pub is_on: bool,
    /// What may wait before the oldest messages are set aside.
    pub max_bytes: u64,
}

impl MailboxSettings {
    /// The highest `max_bytes`: the list of pages must fit one register.
    pub const MOST_BYTES: u64 = 2 << 30;
    /// For a process that serves no worker.
    pub const OFF: Self = Self { is_on: false, max_bytes: Self::MOST_BYTES };
}

pub struct MailboxSummary {
    /// Messages that are held, of which some may just have been acknowledged.
    pub messages: u64,
    pub bytes: u64,
    /// The `shard_count` of the last worker to connect, or 0.
    pub shards: u32,
    /// The streams on this replica.
    pub connected: u32,
}

/// One replica's view of the waiting messages.
pub struct Mailbox {
    store: Arc<dyn Registers>,
    keys: KeyService,
    tasks: TaskTracker,
    settings: MailboxSettings,
    started: Instant,
    /// Each stream has a clone.
    streams: Arc<()>,
    queue: Cell<Index>,
    acks: Cell<Acks>,
    pages: Pages,
    batches: GroupCommit<Batch, Result<bool>>,
    requests: GroupCommit<Request, Result<(), WorkerError>>,
}

impl Mailbox {
    /// Reads nothing until it is used.
    pub(crate) fn new(
        store: Arc<dyn Registers>,
        keys: KeyService,
        tasks: TaskTracker,
        settings: MailboxSettings,
    ) -> Arc<Self> {
        monitor::register();

        Arc::new(Self {
            queue: Cell::new(store.clone()),
            acks: Cell::new(store.clone()),
            pages: Pages::new(store.clone()),
            batches: GroupCommit::default(),
            requests: GroupCommit::default(),
            store,
            keys,
            tasks,
            settings,
            started: Instant::now(),
            streams: Arc::default(),
        })
    }

    pub async fn summary(&self) -> Result<MailboxSummary> {
        let (queue, acks) = tokio::try_join!(self.queue.recent(), self.acks.recent())?;
        Ok(MailboxSummary {
            messages: queue.value.len(),
            bytes: queue.value.bytes(),
            shards: acks.value.shard_count.map_or(0, u32::from),
            connected: Arc::strong_count(&self.streams) as u32 - 1,
        })
    }

    pub fn is_on(&self) -> bool {
        self.settings.is_on
    }
}

pub async fn has_had_messages(store: &dyn Registers) -> Result<bool> {
    Ok(cell::register::<Index>().get(store).await?.value.next > 0)
}
