//! The mailbox: holds to-device messages until a worker acknowledges them.
//!
//! All messages share one numbered queue, and an acknowledgement is a range of numbers for a
//! shard. So nothing is filed by shard, and nothing moves when the number of workers changes.

mod acks;
mod handover;
mod monitor;
mod progress;
mod receipt;
mod receive;
mod requests;
mod search;
mod upkeep;

use std::sync::Arc;

use tokio::time::Instant;
use xxhash_rust::xxh3::Xxh3;

use self::{
    acks::{ACKS, Acks},
    requests::Request,
};
pub use self::{
    monitor::count as count_messages,
    receive::{Answer, Receiver, Worker},
    requests::{MAX_SHARDS, WorkerError},
};
use crate::{
    KeyService, Result, check_repaired,
    group_commit::GroupCommit,
    queue::{Appended, Batch, Context, Item, Load, Queue, Use, cell::Cell},
};

/// With it an answer still fits the 4 MiB that gRPC clients take by default.
pub const MAX_MESSAGE_BYTES: usize = 3 << 20;
/// Over Synapse's longest pause between attempts.
const MEMORY_MS: u64 = 600 * 1000;

/// How the mailbox behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Copy, Debug)]
pub struct MailboxSettings {
    /// Whether messages go to workers. If not, any that still wait go to the bridge.
    pub is_on: bool,
    /// What may wait.
    pub max_bytes: u64,
}

impl MailboxSettings {
    /// For a process that serves no worker.
    pub const OFF: Self = Self { is_on: false, max_bytes: u64::MAX };
}

pub struct MailboxSummary {
    /// Messages that are held, of which some may just have been acknowledged.
    pub messages: u64,
    pub bytes: u64,
    /// When the oldest came.
    pub oldest_ms: Option<u64>,
    /// The `shard_count` of the last worker to connect, or 0.
    pub shards: u32,
    /// The streams on this replica.
    pub connected: u32,
}

/// One replica's view of the waiting messages.
pub struct Mailbox {
    context: Context,
    keys: KeyService,
    is_on: bool,
    started: Instant,
    /// Each stream has a clone.
    streams: Arc<()>,
    pub(crate) queue: Arc<Queue>,
    acks: Arc<Cell<Acks>>,
    requests: GroupCommit<Request, Result<(), WorkerError>>,
}

impl Mailbox {
    /// Reads nothing until it is used.
    pub(crate) fn new(
        context: &Context,
        keys: KeyService,
        settings: MailboxSettings,
        set_aside: Arc<Queue>,
    ) -> Arc<Self> {
        monitor::register();
        let acks = Arc::new(Cell::new(context.store.clone(), ACKS, Use::Messages.reads()));
        let bound = Load { bytes: settings.max_bytes, ..Load::UNBOUNDED };
        Arc::new(Self {
            queue: Queue::new((Use::Messages, bound), context, acks.clone(), Some(set_aside)),
            acks,
            requests: GroupCommit::default(),
            context: context.clone(),
            keys,
            is_on: settings.is_on,
            started: Instant::now(),
            streams: Arc::default(),
        })
    }

    pub async fn summary(&self) -> Result<MailboxSummary> {
        let (head, acks) = tokio::try_join!(self.queue.head.recent(), self.acks.recent())?;
        let Load { items: messages, bytes } = head.value.load();
        let of_recent = head.value.recent.first().map(|item| item.at_ms);
        Ok(MailboxSummary {
            messages,
            bytes,
            oldest_ms: head.value.pages.first().map(|page| page.times_ms[0]).or(of_recent),
            shards: acks.value.shard_count.map_or(0, u32::from),
            connected: Arc::strong_count(&self.streams) as u32 - 1,
        })
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// As [`Queue::append`], for the messages of the transaction `id`.
    pub(crate) fn store(
        &self,
        id: &str,
        letters: Vec<Item>,
        reservation: Arc<dyn Send + Sync>,
    ) -> impl Future<Output = Result<Appended>> + use<> {
        let mut mark = Xxh3::new();
        for part in letters.iter().map(|letter| &*letter.body).chain([id.as_bytes()]) {
            mark.update(&(part.len() as u64).to_le_bytes());
            mark.update(part);
        }
        let (count, marks) = (letters.len(), vec![mark.digest()]);
        let appended = self.queue.append(Batch {
            items: letters,
            marks,
            memory_ms: MEMORY_MS,
            _reservation: reservation,
        });
        async move {
            appended.await.inspect(|first| monitor::count("stored", first.map_or(0, |_| count)))
        }
    }

    /// Rebuilds the acknowledgements if they are damaged, and then says so.
    pub(crate) async fn repair(&self) -> Result<Option<String>> {
        let Some((_, edit)) = self.acks.edit_damaged().await? else { return Ok(None) };
        check_repaired(edit.write(edit.draft()).await?)?;
        Ok(Some("Rebuilt the workers' acknowledgements. Workers may have to connect again, and may get \
some messages a second time.".into()))
    }
}
