//! What goes to the bridge and to workers. A transaction takes this way:
//!
//! 1. `intake` stores it, and only then lets the homeserver have its answer. Synapse retries a
//!    failed transaction without its to-device messages, so an error there loses room keys.
//! 2. `queue` holds it, and what the bridge can't take.
//! 3. `courier` puts true counts into it, and sends it until the bridge has it.
//! 4. `workers` holds its to-device messages instead, if workers fetch those.
//!
//! Every `select!` here is biased, so that a seed of the simulation replays.

mod bridge;
mod chunks;
mod courier;
mod group_commit;
mod intake;
mod json;
mod monitor;
mod operator;
mod queue;
mod workers;

use std::{sync::Arc, time::Duration};

use keywell_keys::{Error, KeyService, Reminders, Result, SavedReminders, note_store_failure};
use keywell_store::{Lease, Name, Register, Store};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::{
    bridge::{Bridge, Undelivered},
    json::{body::CountFields, split::split as split_transaction},
    operator::{Backlog, SetAsideItem, SetAsidePage, WaitingTransaction},
    queue::{aside::AsideLimits, moved},
    workers::{Answer, Mailbox, MailboxSettings, MailboxSummary, Receiver, Worker, WorkerError},
};
use self::{
    courier::{BatchSize, Courier},
    group_commit::GroupCommit,
    intake::append::Candidate,
    queue::Queue,
};

const PAUSE_AFTER_STORE_FAILURE: Duration = Duration::from_millis(250);
const PROBE_PREFIX: &str = "kwprobe";
const REMINDERS: Register<SavedReminders> =
    Register::new(Name::Stays("transactions/reminders")).or_afresh();
const SAVE_REMINDERS_EVERY: Duration = Duration::from_secs(10);

pub fn register_names() -> Vec<Name> {
    vec![REMINDERS.name, Name::Moves("transactions/"), Name::Moves("messages/")]
}

/// A repair writes each register once: a lost race means that it is no longer damaged.
fn check_repaired(is_written: bool) -> Result<()> {
    let raced = || Error::Unavailable("Another repair has begun meanwhile: try again".into());
    is_written.then_some(()).ok_or_else(raced)
}

/// How the relay behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct RelaySettings {
    pub max_backlog_transactions: u64,
    pub max_backlog_bytes: u64,
    pub aside: AsideLimits,
    pub counts_per_transaction: usize,
    pub count_fields: CountFields,
    pub lease: Duration,
    pub mailbox: MailboxSettings,
}

/// One replica's part in the queue.
pub struct Relay {
    control: RelayControl,
    bridge: Arc<dyn Bridge>,
    settings: RelaySettings,
    intake: GroupCommit<Candidate, Result<()>>,
    /// So that it isn't sent again if writing down the bridge's answer fails.
    last_confirmed: Mutex<String>,
    batch_size: Mutex<BatchSize>,
    reminders: Reminders,
}

/// What an operator can see and do in the queue, on any replica. Cheap to clone.
#[derive(Clone)]
pub struct RelayControl {
    has_bridge: bool,
    keys: KeyService,
    queue: Queue,
    mailbox: Arc<Mailbox>,
    tasks: TaskTracker,
    /// Wakes delivery on this replica.
    appended: Arc<Notify>,
    found_damage: Arc<Notify>,
}

impl RelayControl {
    /// For a process that delivers nothing. Otherwise, use [`Relay::control`].
    pub fn new(store: Arc<dyn Store>, keys: KeyService) -> Self {
        Self::with_mailbox(store, keys, MailboxSettings::OFF)
    }

    fn with_mailbox(store: Arc<dyn Store>, keys: KeyService, settings: MailboxSettings) -> Self {
        let (tasks, appended, found_damage) = (TaskTracker::new(), Arc::default(), Arc::default());
        let mailbox = Mailbox::new(store.clone(), keys.clone(), tasks.clone(), settings);
        let queue = Queue::new(store);
        Self { has_bridge: false, queue, keys, mailbox, tasks, appended, found_damage }
    }

    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    /// Waits for the writes in flight, which go on when their callers have left.
    pub async fn finish(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }
}

impl Relay {
    /// Delivers nothing until [`Relay::run`].
    pub fn new(
        store: Arc<dyn Store>,
        keys: KeyService,
        bridge: Arc<dyn Bridge>,
        settings: RelaySettings,
    ) -> Self {
        monitor::register();
        Self {
            last_confirmed: Mutex::default(),
            batch_size: BatchSize::new(settings.counts_per_transaction).into(),
            reminders: keys.count_feed().reminders(),
            control: RelayControl {
                has_bridge: true,
                ..RelayControl::with_mailbox(store, keys, settings.mailbox)
            },
            bridge,
            settings,
            intake: GroupCommit::default(),
        }
    }

    /// The operator's calls, which wake this relay.
    pub fn control(&self) -> RelayControl {
        self.control.clone()
    }

    fn queue(&self) -> &Queue {
        &self.control.queue
    }

    fn store(&self) -> &dyn Store {
        &*self.control.queue.store
    }

    /// Delivers whenever this replica holds the lease, until `stop`.
    pub async fn run(&self, stop: CancellationToken) {
        let (store, reminders) = (self.store(), &REMINDERS);
        let lease = store.lease(self.settings.lease);
        while stop.run_until_cancelled(lease.acquire()).await.is_some() {
            tracing::info!("this replica delivers to the bridge");
            tokio::select! {
                biased;
                () = lease.keep() => tracing::warn!("lost the lease on delivery"),
                () = self.deliver(&*lease, &stop) => {}
                () = self.report() => {}
                () = self.collect() => {}
                () = self.tend_mailbox() => {}
                () = self.reminders.keep_in(store, reminders, SAVE_REMINDERS_EVERY) => {}
            }
            monitor::clear();
        }
        let saving = self.reminders.save(store, reminders);
        tokio::time::timeout(self.settings.lease / 3, saving).await.ok();
        lease.release().await;
    }

    async fn deliver(&self, lease: &dyn Lease, stop: &CancellationToken) {
        while !stop.is_cancelled() {
            let term = async { Courier::resume(self, lease, stop).await?.run().await };
            if let Err(error) = term.await {
                note_store_failure(&error);
                tokio::time::sleep(PAUSE_AFTER_STORE_FAILURE).await;
            }
        }
    }

    /// Tells the delivering replica that the bridge is back, so that it stops backing off.
    pub async fn bridge_is_up(&self) -> Result<()> {
        self.control.queue.mark_ping().await
    }
}
