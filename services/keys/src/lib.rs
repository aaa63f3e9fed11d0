//! The keys. [`KeyService`] takes claims and uploads, and has a door to each of the other jobs:
//!
//! - [`CountFeed`] tells readers which counts have changed.
//! - [`Inventory`] tells an operator what the store holds.
//! - [`Activity`] tells an operator what happens to devices.
//! - [`HomeserverSync`] sees to what the homeserver must know, and what it knows better.
//!
//! All reach devices through one executor. [`guards`] keep them from the wrong store.

mod activity;
mod claims;
mod erasure;
mod error;
mod executor;
mod feed;
pub mod guards;
mod homeserver;
mod homeserver_error;
mod inspection;
mod inventory;
mod lookups;
mod removal;
mod settings;
mod telemetry;
mod uploads;

use std::{sync::Arc, time::Duration};

use keywell_domain::Limits;
use keywell_registration::Registration;
use keywell_store::{Name, Store};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use self::{
    activity::{Activity, Drained, Event, EventKind, Events, Trace, Tracer},
    error::{Error, Result},
    executor::ListedDevice,
    feed::{CountFeed, Cursor, Feed, FeedBatch, Reminders, ResyncProgress, SavedReminders},
    homeserver::{
        BackfillPage, ByDevice, Contact, Forwarding, Homeserver, HomeserverSync, LeavePage, Moved,
        PROBE_ALGORITHM, PROBE_DEVICE, Stage,
    },
    homeserver_error::HomeserverError,
    inspection::{AtHomeserver, Inspection},
    inventory::Inventory,
    lookups::DevicePage,
    removal::{Deleter, Reset},
    settings::Settings,
    telemetry::{ClaimCounts, note_store_failure, skip_damaged},
    uploads::Uploader,
};
use self::{
    executor::Executor,
    guards::{binding, epoch, identity, move_marks, witness},
};

pub fn register_names() -> Vec<Name> {
    let names = [
        activity::QUESTIONS.name,
        binding::BINDING.name,
        epoch::STANDING.name,
        identity::IDENTITY.name,
        witness::WITNESSED.name,
        move_marks::DEPARTURE.name,
        inventory::LAST_BACKUP.name,
        homeserver::RETRIES,
        homeserver::STAGE.name,
    ];
    [&names[..], &erasure::register_names()].concat()
}

/// One replica's handle on the keys. Cheap to clone.
#[derive(Clone)]
pub struct KeyService {
    executor: Arc<Executor>,
    sync: HomeserverSync,
}

impl KeyService {
    /// Fails if the store has seen a higher restore epoch.
    pub async fn start(
        store: Arc<dyn Store>,
        registration: Arc<Registration>,
        settings: Settings,
    ) -> Result<Self> {
        let executor = Arc::new(Executor::new(store, registration, settings));
        let Executor { store, epoch, .. } = &*executor;
        epoch.announce(&**store).await?;

        store.start(epoch.own).await?;
        *executor.store_id.lock() = identity::of(&**store).await?;
        *executor.stage.lock() = homeserver::STAGE.get(&**store).await?;
        Ok(Self { sync: HomeserverSync::new(executor.clone(), None), executor })
    }

    /// Shares device keys and fallback keys with a homeserver, and learns identities from it.
    pub fn with_homeserver(self, homeserver: Option<Arc<dyn Homeserver>>) -> Self {
        Self { sync: HomeserverSync::new(self.executor.clone(), homeserver), ..self }
    }

    pub fn count_feed(&self) -> CountFeed {
        CountFeed { executor: self.executor.clone(), sync: self.sync.clone() }
    }

    pub fn inventory(&self) -> Inventory {
        Inventory { executor: self.executor.clone() }
    }

    pub fn activity(&self) -> Activity {
        Activity { executor: self.executor.clone() }
    }

    pub fn tracer(&self) -> &Tracer {
        &self.executor.tracer
    }

    pub fn homeserver_sync(&self) -> &HomeserverSync {
        &self.sync
    }

    /// The bounds that transports apply while they parse.
    pub fn limits(&self) -> &Limits {
        &self.executor.settings.limits
    }

    pub fn request_timeout(&self) -> Duration {
        self.executor.settings.request_timeout
    }

    pub fn registration(&self) -> &Registration {
        &self.executor.registration
    }

    /// Stands for this store under this restore epoch.
    pub fn origin(&self) -> u64 {
        xxh3_64_with_seed(&*self.executor.store_id.lock(), self.executor.epoch.own)
    }

    /// Fails for good once a higher restore epoch, or another final error, has been seen.
    pub fn check_epoch(&self) -> Result<()> {
        self.executor.epoch.check()
    }

    /// Fails if this replica can't serve now. After a final error it serves nothing any more.
    pub async fn check(&self) -> Result<()> {
        let Executor { store, epoch, store_id, registration, .. } = &*self.executor;
        let check = async {
            epoch.check()?;
            epoch.announce(&**store).await?;
            store.check().await?;
            binding::check(&**store, registration.id.as_deref(), true).await?;
            self.sync.read_stage().await?;
            identity::of(&**store).await
        };
        *store_id.lock() = check.await.map_err(|error| epoch.note(error))?;
        Ok(())
    }

    /// Waits for the writes in flight, and closes the store.
    pub async fn close(&self) {
        self.executor.tasks.close();
        self.executor.tasks.wait().await;
        self.sync.try_beat(false).await.ok();
        self.executor.store.close().await;
    }
}
