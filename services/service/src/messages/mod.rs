//! The mailbox: holds to-device messages until a worker acknowledges them.
//!
//! All messages share one numbered queue, and an acknowledgement is a range of numbers for a
//! shard. So nothing is filed by shard, and nothing moves when the number of workers changes.

mod acks;
mod append;
mod cell;
mod collect;
mod compact;
mod message;
mod monitor;
mod page;
mod queue;
mod receipt;
mod receive;
mod recipients;
mod repair;
mod search;
mod upkeep;
mod workers;

use std::sync::Arc;

use keywell_store::Store;
use tokio::time::Instant;

use self::{acks::Acks, append::Batch, cell::Cell, page::Pages, queue::Queue, workers::Request};
pub use self::{
    message::{Letter, MAX_MESSAGE_BYTES},
    receive::{Answer, Receiver, Worker},
    upkeep::{Parcel, Upkeep},
    workers::{MAX_SHARDS, WorkerError},
};
use crate::{KeyService, Result, shared::intake::Intake};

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

/// What waits, and for whom.
pub struct MailboxSummary {
    /// Messages that are held, of which some may just have been acknowledged.
    pub messages: u64,
    /// Their size.
    pub bytes: u64,
    /// The `shard_count` of the last worker to connect, or 0.
    pub shards: u32,
    /// The streams on this replica.
    pub connected: u32,
}

/// One replica's view of the waiting messages.
pub struct Mailbox {
    keys: KeyService,
    settings: MailboxSettings,
    started: Instant,
    /// Each stream has a clone.
    streams: Arc<()>,
    queue: Cell<Queue>,
    acks: Cell<Acks>,
    pages: Pages,
    batches: Intake<Batch, Result<bool>>,
    requests: Intake<Request, Result<(), WorkerError>>,
}

impl Mailbox {
    /// Reads nothing until it is used.
    pub fn new(keys: KeyService, settings: MailboxSettings) -> Arc<Self> {
        monitor::register();
        let store = keys.store();
        Arc::new(Self {
            queue: Cell::new(store.clone()),
            acks: Cell::new(store.clone()),
            pages: Pages::new(store.clone()),
            batches: Intake::default(),
            requests: Intake::default(),
            keys,
            settings,
            started: Instant::now(),
            streams: Arc::default(),
        })
    }

    /// For an operator.
    pub async fn summary(&self) -> Result<MailboxSummary> {
        let (queue, acks) = tokio::try_join!(self.queue.recent(), self.acks.recent())?;
        Ok(MailboxSummary {
            messages: queue.value.len(),
            bytes: queue.value.bytes(),
            shards: acks.value.shard_count.map_or(0, u32::from),
            connected: Arc::strong_count(&self.streams) as u32 - 1,
        })
    }

    /// Whether messages go to workers.
    pub fn is_on(&self) -> bool {
        self.settings.is_on
    }
}

/// Whether a message for workers was ever stored there.
pub async fn has_had_messages(store: Arc<dyn Store>) -> Result<bool> {
    Ok(Cell::<Queue>::new(store).read().await?.value.next > 0)
}
