//! What goes to the bridge and to workers. A transaction takes this way:
//!
//! 1. `intake` stores it, and only then lets the homeserver have its answer. Synapse retries a
//!    failed transaction without its to-device messages, so an error there loses room keys.
//! 2. `backlog` holds it.
//! 3. `courier` puts true counts into it, and sends it until the bridge has it. `front` says how far
//!    that is, and `aside` holds what the bridge can't take.
//! 4. `workers` holds its to-device messages instead, if workers fetch those.
//!
//! All three hold their items in a `queue`. Every `select!` here is biased, so that a seed of the
//! simulation replays.

mod aside;
mod backlog;
mod bridge;
mod courier;
mod erasure;
mod front;
mod group_commit;
mod intake;
mod json;
mod monitor;
pub mod moved;
mod operator;
mod prompts;
mod queue;
mod trace;
mod upgrade;
mod workers;

use std::{sync::Arc, time::Duration};

use keywell_keys::{Error, KeyService, Reminders, Result, SavedReminders, note_store_failure};
use keywell_store::{Lease, Name, Register, Store};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use self::{
    aside::NoReaders,
    backlog::FrontReader,
    courier::{Courier, Docket, Retries},
    queue::{Context, Queue, Use},
};
pub use self::{
    bridge::{Bridge, Undelivered},
    erasure::{AccountKeys, Erased, Eraser},
    json::{body::CountFields, pieces::each_piece},
    operator::{Backlog, Mail, SetAsideItem, SetAsidePage, Waiting, WaitingTransaction},
    queue::Load,
    upgrade::convert as convert_queues,
    workers::{Answer, Mailbox, MailboxSettings, MailboxSummary, Receiver, Worker, WorkerError},
};

const PAUSE_AFTER_STORE_FAILURE: Duration = Duration::from_millis(250);
const UPKEEP_ROUND: Duration = Duration::from_millis(500);
/// An empty queue is looked at this often, unless this replica appends to it.
const IDLE_UPKEEP_ROUND: Duration = Duration::from_secs(2);
/// Changes with every ping, and whenever an operator wants the courier to look.
const PING: Register<u64> = Register::new(Name::Moves("transactions/ping")).or_afresh();
const REMINDERS: Register<SavedReminders> =
    Register::new(Name::Stays("transactions/reminders")).or_afresh();
const SAVE_REMINDERS_EVERY: Duration = Duration::from_secs(10);

pub fn register_names() -> Vec<Name> {
    vec![
        REMINDERS.name,
        Name::Moves("queues/"),
        Name::Moves("transactions/"),
        Name::Moves("messages/"),
    ]
}

/// A repair writes each register once: a lost race means that it is no longer damaged.
fn check_repaired(is_written: bool) -> Result<()> {
    let raced = || Error::Unavailable("Another repair has begun meanwhile: try again".into());
    is_written.then_some(()).ok_or_else(raced)
}

/// How the relay behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct RelaySettings {
    pub max_backlog: Load,
    pub max_set_aside: Load,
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

    /// So that it isn't sent again if writing down the bridge's answer fails.
    last_confirmed: Mutex<String>,

    reminders: Reminders,
}

/// What an operator can see and do in the queue, on any replica. Cheap to clone.
#[derive(Clone)]
pub struct RelayControl {
    has_bridge: bool,
    keys: KeyService,
    store: Arc<dyn Store>,
    context: Context,
    backlog: Arc<Queue>,
    front: Arc<FrontReader>,
    set_aside: Arc<Queue>,
    mailbox: Arc<Mailbox>,
}

impl RelayControl {
    /// For a process that delivers nothing. Otherwise, use [`Relay::control`].
    pub fn new(store: Arc<dyn Store>, keys: KeyService) -> Self {
        Self::with(store, keys, None)
    }

    fn with(store: Arc<dyn Store>, keys: KeyService, settings: Option<&RelaySettings>) -> Self {
        let bounds = settings.map(|it| (it.max_backlog, it.max_set_aside, it.mailbox));
        let (max_backlog, max_set_aside, mailbox) =
            bounds.unwrap_or((Load::UNBOUNDED, Load::UNBOUNDED, MailboxSettings::OFF));
        let context = Context::new(store.clone(), keys.request_timeout());
        let set_aside =
            Queue::new((Use::SetAside, max_set_aside), &context, Arc::new(NoReaders), None);
        let front = Arc::new(FrontReader::new(store.clone()));
        Self {
            has_bridge: settings.is_some(),
            backlog: Queue::new(
                (Use::Transactions, max_backlog),
                &context,
                front.clone(),
                Some(set_aside.clone()),
            ),
            mailbox: Mailbox::new(&context, keys.clone(), mailbox, set_aside.clone()),
            keys,
            store,
            context,
            front,
            set_aside,
        }
    }

    async fn last_ping(&self) -> Result<u64> {
        Ok(PING.get(&*self.store).await?)
    }

    /// Losing a race is as good: the winner changed it.
    async fn mark_ping(&self) -> Result<()> {
        let mut count = PING.read(&*self.store).await?;
        count.value = count.value.wrapping_add(1);
        Ok(count.write(&*self.store).await.map(drop)?)
    }

    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    /// Waits for the writes in flight, which go on when their callers have left.
    pub async fn finish(&self) {
        self.context.tasks.close();
        self.context.tasks.wait().await;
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
        queue::monitor::register(queue::Use::ALL.map(queue::Use::label));
        Self {
            last_confirmed: Mutex::default(),

            reminders: keys.count_feed().reminders(),
            control: RelayControl::with(store, keys, Some(&settings)),
            bridge,
            settings,
        }
    }

    /// The operator's calls, which wake this relay.
    pub fn control(&self) -> RelayControl {
        self.control.clone()
    }

    fn store(&self) -> &dyn Store {
        &*self.control.store
    }

    /// Delivers whenever this replica holds the lease, until `stop`.
    pub async fn run(&self, stop: CancellationToken) {
        let (store, reminders) = (self.store(), &REMINDERS);
        if stop.run_until_cancelled(self.control.context.upgrade.read()).await.is_none() {
            return;
        }
        let lease = store.lease(self.settings.lease);
        while stop.run_until_cancelled(lease.acquire()).await.is_some() {
            tracing::info!("this replica delivers to the bridge");
            tokio::select! {
                            biased;
                            () = lease.keep() => tracing::warn!("lost the lease on delivery"),
                            () = self.deliver(&*lease, &stop) => {}
                            () = self.report() => {}
                            () = tend(&self.control.backlog) => {}
            () = tend(&self.control.set_aside) => {}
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
        let (mut docket, mut retries) = (Docket::default(), Retries::new());
        while !stop.is_cancelled() {
            let term = async {
                Courier::resume((self, lease, stop), &mut docket, &mut retries).await?.run().await
            };
            if let Err(error) = term.await {
                note_store_failure(&error);
                tokio::time::sleep(PAUSE_AFTER_STORE_FAILURE).await;
            }
        }
    }

    /// Tells the delivering replica that the bridge is back, so that it stops backing off.
    pub async fn bridge_is_up(&self) -> Result<()> {
        self.control.mark_ping().await
    }
}

/// Never returns.
async fn tend(queue: &Arc<Queue>) {
    let mut upkeep = queue::Upkeep::default();
    loop {
        let tended = queue.tend(&mut upkeep).await.inspect_err(|error| note_store_failure(error));
        if tended == Ok(false) {
            tokio::time::timeout(IDLE_UPKEEP_ROUND, queue.head.subscribe().changed()).await.ok();
        }
        tokio::time::sleep(UPKEEP_ROUND).await;
    }
}
