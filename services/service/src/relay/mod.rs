//! The transaction log: stores what the homeserver sends, and delivers it with true counts.
//!
//! Synapse retries a failed transaction without its to-device messages, so an error that is
//! passed back to it loses room keys. Hence: store, acknowledge, then deliver.
//!
//! Every `select!` here is biased, so that a seed of the simulation replays.

mod accept;
mod append;
mod arrival;
mod aside;
mod batch_size;
mod blob;
mod body;
mod collect;
mod compose;
mod deliver;
mod delivery;
mod entry;
mod fill;
mod handover;
mod inspect;
mod lease;
mod letters;
mod log;
mod monitor;
pub mod moved;
mod page;
mod queue;
mod repair;
mod review;
mod split;
mod trial;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

#[doc(hidden)]
pub use self::split::split;
use self::{append::Candidate, batch_size::BatchSize, deliver::Courier, lease::Lease, log::Log};
pub use self::{
    aside::AsideLimits,
    body::CountFields,
    inspect::{Backlog, WaitingTransaction},
    review::{SetAsideItem, SetAsidePage},
};
use crate::{
    KeyService, Mailbox, MailboxSettings, Reminders, Result, now_ms, shared::intake::Intake,
};

const PAUSE_AFTER_STORE_FAILURE: Duration = Duration::from_millis(250);
const PROBE_PREFIX: &str = "kwprobe";
const REMINDERS: &str = "transactions/reminders";
const SAVE_REMINDERS_EVERY: Duration = Duration::from_secs(10);

/// Where transactions go.
#[async_trait]
pub trait Bridge: Send + Sync {
    /// Sends one, and waits for a bounded time.
    async fn put_transaction(&self, id: &str, body: Bytes) -> Result<(), Undelivered>;
}

/// Why the bridge doesn't have a transaction.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Undelivered {
    /// It answered with this status, and this start of a body.
    #[error("the bridge answered {0}: {1:?}")]
    Refused(u16, String),
    /// It got the request and didn't answer, so it may or may not have the transaction.
    #[error("the bridge didn't answer: {0}")]
    Unanswered(String),
    /// There was no connection to it.
    #[error("the bridge didn't answer: {0}")]
    Unreachable(String),
}

/// How the relay behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct RelaySettings {
    /// Undelivered transactions of the homeserver before more are refused.
    pub max_backlog_transactions: u64,
    /// The same, in bytes.
    pub max_backlog_bytes: u64,
    /// What may be set aside before delivery waits.
    pub aside: AsideLimits,
    /// Changed devices in one transaction.
    pub counts_per_transaction: usize,
    /// The names under which counts are sent.
    pub count_fields: CountFields,
    /// How long the delivering replica may be silent before another takes over.
    pub lease: Duration,
    /// Whether, and how many, to-device messages are held for workers.
    pub mailbox: MailboxSettings,
}

/// One replica's part in the log.
pub struct Relay {
    keys: KeyService,
    log: Log,
    bridge: Arc<dyn Bridge>,
    settings: RelaySettings,
    mailbox: Arc<Mailbox>,
    intake: Intake<Candidate, Result<()>>,
    /// Wakes delivery on this replica.
    appended: Arc<Notify>,
    found_damage: Arc<Notify>,
    /// So that it isn't sent again if writing down the bridge's answer fails.
    last_confirmed: Mutex<String>,
    batch_size: Mutex<BatchSize>,
    reminders: Reminders,
}

/// What an operator can see and do in the log, on any replica. Cheap to clone.
#[derive(Clone)]
pub struct RelayControl {
    has_bridge: bool,
    keys: KeyService,
    log: Log,
    mailbox: Arc<Mailbox>,
    appended: Arc<Notify>,
    found_damage: Arc<Notify>,
}

impl RelayControl {
    /// For a process that delivers nothing. Otherwise, use [`Relay::control`].
    pub fn new(keys: KeyService) -> Self {
        let mailbox = Mailbox::new(keys.clone(), MailboxSettings::OFF);
        let (appended, found_damage) = Default::default();
        Self { has_bridge: false, log: Log::of(&keys), keys, mailbox, appended, found_damage }
    }

    /// Where workers get their messages.
    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }
}

impl Relay {
    /// Delivers nothing until [`Relay::run`].
    pub fn new(keys: KeyService, bridge: Arc<dyn Bridge>, settings: RelaySettings) -> Self {
        monitor::register();
        Self {
            log: Log::of(&keys),
            appended: Arc::default(),
            found_damage: Arc::default(),
            last_confirmed: Mutex::default(),
            batch_size: BatchSize::new(settings.counts_per_transaction).into(),
            reminders: keys.reminders(),
            mailbox: Mailbox::new(keys.clone(), settings.mailbox),
            keys,
            bridge,
            settings,
            intake: Intake::default(),
        }
    }

    /// The operator's calls, which wake this relay.
    pub fn control(&self) -> RelayControl {
        RelayControl {
            has_bridge: true,
            keys: self.keys.clone(),
            log: self.log.clone(),
            mailbox: self.mailbox.clone(),
            appended: self.appended.clone(),
            found_damage: self.found_damage.clone(),
        }
    }

    /// Delivers whenever this replica holds the lease, until `stop`.
    pub async fn run(&self, stop: CancellationToken) {
        let lease = Lease::new(self.log.store.clone(), self.settings.lease);
        while stop.run_until_cancelled(lease.acquire()).await.is_some() {
            tracing::info!("this replica delivers to the bridge");
            tokio::select! {
                biased;
                () = lease.keep() => tracing::warn!("lost the lease on delivery"),
                () = self.deliver(&lease, &stop) => {}
                () = monitor::report(&self.log, self.settings.aside) => {}
                () = self.collect() => {}
                () = self.tend_mailbox() => {}
                () = self.reminders.keep_in(&*self.log.store, REMINDERS, SAVE_REMINDERS_EVERY) => {}
            }
            monitor::clear();
        }
        let saving = self.reminders.save(&*self.log.store, REMINDERS);
        tokio::time::timeout(self.settings.lease / 3, saving).await.ok();
        lease.release().await;
    }

    async fn deliver(&self, lease: &Lease, stop: &CancellationToken) {
        while !stop.is_cancelled() {
            let term = async { Courier::resume(self, lease, stop).await?.run().await };
            if let Err(error) = term.await {
                self.keys.note_store_failure(&error);
                tokio::time::sleep(PAUSE_AFTER_STORE_FAILURE).await;
            }
        }
    }

    /// Tells the delivering replica that the bridge is back, so that it stops backing off.
    pub async fn bridge_is_up(&self) -> Result<()> {
        self.log.mark_ping().await
    }
}
