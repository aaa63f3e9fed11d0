//! The keys: claims, uploads, removals, and what the homeserver must know of them.

mod answer_room;
pub(crate) mod binding;
mod conflicts;
mod copies;
mod disk;
pub(crate) mod epoch;
mod executor;
mod fallback_reports;
mod forwarding;
mod holdings;
mod homeserver;
mod identity;
mod port;
mod purge;
mod recent_claims;
mod removal;
mod telemetry;
mod uploads;
mod witness;

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use keywell_domain::{Claim, Claimed, Counts, DeviceRef, Head, Limits, OpenError, Rejection};
use keywell_store::{Scope, Store};
use parking_lot::Mutex;

use self::{
    answer_room::Share,
    executor::{Answer, BATCHES_IN_FLIGHT, Executor, Operation},
    forwarding::Forwarder,
    identity::Identity,
    purge::Suspects,
};
pub use self::{
    binding::{binding_and_epoch, check_binding, rebind},
    copies::{check_copy, confirm_latest_copy, settle},
    epoch::{raise_epoch, retire, stored_epoch},
    forwarding::{BackfillPage, Forwarding},
    holdings::EmptyDevices,
    homeserver::Homeserver,
    identity::StoreId,
    recent_claims::ClaimCounts,
    removal::Reset,
    uploads::Uploader,
    witness::check_witness,
};
use crate::{Budget, Error, Registration, Result, shared::skip_damaged};

const DEVICES_A_PAGE: usize = 500;
const TORN_READ_ATTEMPTS: u32 = 5;

/// How the service behaves. Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The bounds on requests and devices.
    pub limits: Limits,
    /// Records from a lower epoch have no one-time keys.
    pub restore_epoch: u64,
    /// Check `signed_curve25519` keys and device keys.
    pub verify_signatures: bool,
    /// Give the homeserver the devices that it doesn't hold yet, unless an upload says otherwise.
    pub forward_devices: bool,
    /// A request gets the answers that are ready by then, and failures for the rest.
    pub request_timeout: Duration,
    /// Operations in hand before new ones are shed.
    pub max_pending_operations: u32,
    /// The requests of both transports that are in memory at once.
    pub max_buffered_bytes: usize,
    /// A device that stays below so many keys is announced again.
    pub low_key_threshold: u32,
}

impl Settings {
    /// The defaults of the flags.
    pub const DEFAULT: Self = Self {
        limits: Limits::DEFAULT,
        restore_epoch: 0,
        verify_signatures: true,
        forward_devices: true,
        // Synapse waits for 60 s.
        request_timeout: Duration::from_secs(30),
        max_pending_operations: 50_000,
        max_buffered_bytes: 256 << 20,
        // What every bridge SDK tops up to.
        low_key_threshold: 50,
    };
}

/// A device that keywell holds.
#[derive(Clone, Debug)]
pub struct ListedDevice {
    /// Its name.
    pub device: DeviceRef,
    /// Its keys.
    pub counts: Counts,
    /// Its `device_keys` object, if it has uploaded one.
    pub device_keys: Option<String>,
    /// The rest of its state.
    pub head: Head,
}

/// Some of a user's devices.
#[derive(Clone, Debug)]
pub struct DevicePage {
    /// In order of device ID.
    pub devices: Vec<ListedDevice>,
    /// Where the next page starts, if there may be one.
    pub next_after: Option<String>,
}

/// One replica's handle on the keys. Cheap to clone.
#[derive(Clone)]
pub struct KeyService {
    executor: Arc<Executor>,
    homeserver: Option<Arc<dyn Homeserver>>,
    identity: Arc<Mutex<Identity>>,
    forwarder: Arc<Forwarder>,
    suspects: Arc<Suspects>,
    registration: Arc<Registration>,
    buffers: Budget,
}

impl KeyService {
    /// Fails if the store has seen a higher restore epoch.
    pub async fn start(
        store: Arc<dyn Store>,
        registration: Arc<Registration>,
        settings: Settings,
    ) -> Result<Self> {
        let buffers = Budget::new(settings.max_buffered_bytes);
        let executor = Arc::new(Executor::new(store, settings));
        executor.epoch.announce(&*executor.store).await?;
        executor.store.start(executor.epoch.own).await?;
        let identity = Arc::new(Mutex::new(Identity::of(&*executor.store).await?));
        Ok(Self {
            executor,
            identity,
            homeserver: None,
            forwarder: Arc::default(),
            suspects: Arc::default(),
            registration,
            buffers,
        })
    }

    /// Shares device keys and fallback keys with a homeserver, and learns identities from it.
    pub fn with_homeserver(self, homeserver: Option<Arc<dyn Homeserver>>) -> Self {
        Self { homeserver, ..self }
    }

    /// The bounds that transports apply while they parse.
    pub fn limits(&self) -> &Limits {
        &self.executor.settings.limits
    }

    /// What the transports' large requests count against while they are in memory.
    pub fn buffers(&self) -> &Budget {
        &self.buffers
    }

    /// The registration that this deployment serves.
    pub fn registration(&self) -> &Registration {
        &self.registration
    }

    /// Fails if this replica can't serve now. After a final error it serves nothing any more.
    pub async fn check(&self) -> Result<()> {
        let Executor { store, epoch, .. } = &*self.executor;
        let check = async {
            epoch.check()?;
            epoch.announce(&**store).await?;
            store.check().await?;
            check_binding(&**store, self.registration.id.as_deref(), true).await?;
            Identity::of(&**store).await
        };
        *self.identity.lock() = check.await.map_err(|error| epoch.note(error))?;
        Ok(())
    }

    /// The whole store as it is now, in the pieces of a backup file.
    pub async fn backup(&self) -> Result<keywell_store::Backup> {
        let backup = self.executor.store.backup().await?;
        backup.ok_or_else(|| {
            Error::NotFound(
                "Only the embedded store has backups: take snapshots of ScyllaDB".into(),
            )
        })
    }

    /// Waits for the writes in flight, and closes the store.
    pub async fn close(&self) {
        self.executor.tasks.close();
        self.executor.tasks.wait().await;
        self.try_beat(false).await.ok();
        self.executor.store.close().await;
    }

    /// Sheds a request for about this many devices now, if it would be shed once it is parsed.
    pub fn check_room(&self, devices: usize) -> Result<()> {
        self.executor.admit(devices).map(drop)
    }

    /// Refuses a batch that names too many devices.
    pub fn check_batch_size(&self, devices: usize) -> Result<(), Rejection> {
        let limit = self.limits().claim_devices;
        if devices <= limit {
            return Ok(());
        }
        Err(Rejection::TooLarge(format!(
            "The request names more than {limit} devices (--max-claim-devices)"
        )))
    }

    /// Runs `claims[i]` on `devices[i]`. Fails as a whole only before it spends a key, or if every
    /// device fails: keys that were spent for the others would be lost otherwise.
    pub async fn claim(
        &self,
        devices: &[DeviceRef],
        claims: Vec<Claim>,
    ) -> Result<Vec<Result<Claimed>>> {
        assert_eq!(devices.len(), claims.len(), "one claim for each device");
        let started = std::time::Instant::now();
        let deadline = tokio::time::Instant::now() + self.executor.settings.request_timeout;
        self.check_answer_size(devices, &claims).await?;
        let shares = Share::all_of(self.limits().claim_answer_bytes);
        let claims = claims.into_iter().zip(shares);
        let claims = claims.map(|(claim, share)| Operation::Claim(claim, share));
        let answers = self.executor.run_until(deadline, devices, claims).await;
        let claimed = answers.into_iter().map(|answer| match answer? {
            Answer::Claimed(keys) => Ok(keys),
            _ => unreachable!("a claim is answered with keys"),
        });
        let claimed: Vec<Result<Claimed>> = claimed.collect();
        claimed.iter().flatten().flatten().for_each(|issued| issued.key.prefetch());
        self.executor.telemetry.count_claims(&claimed);
        self.executor.telemetry.claim_seconds.record(started.elapsed());
        match claimed.first() {
            Some(Err(error)) if claimed.iter().all(Result::is_err) => Err(error.clone()),
            _ => Ok(claimed),
        }
    }

    /// Each device's counts, or `None` where keywell doesn't hold the device.
    pub async fn counts(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Counts>>> {
        let _admission = match self.executor.admit(devices.len()) {
            Ok(admission) => admission,
            Err(error) => return vec![Err(error); devices.len()],
        };
        self.counts_unshed(devices).await
    }

    pub(crate) async fn counts_unshed(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Counts>>> {
        let heads = self.heads(devices).await.into_iter();
        heads.map(|head| head?.map_or(Ok(None), |head| self.counts_of(&head))).collect()
    }

    pub(crate) fn counts_of(&self, head: &Head) -> Result<Option<Counts>> {
        let epoch = &self.executor.epoch;
        head.counts(epoch.own).map_err(|error| epoch.note(error))
    }

    /// Never shed, so that counts go on under overload. Each caller is bounded by itself.
    pub(crate) async fn heads(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Head>>> {
        let size = self.executor.store.batch_size();
        let batches = (0..devices.len()).step_by(size).map(|first| async move {
            let batch = &devices[first..devices.len().min(first + size)];
            if let Err(error) = self.executor.epoch.check() {
                return vec![Err(error); batch.len()];
            }
            let loaded = self.executor.store.load(batch, Scope::Head).await.into_iter();
            let heads = loaded.map(|cells| {
                let cells =
                    cells.inspect_err(|error| self.executor.telemetry.store_failed(error))?;
                Ok(cells.map(|cells| Head::decode(&cells.head)).transpose()?)
            });
            heads.collect()
        });
        stream::iter(batches).buffered(BATCHES_IN_FLIGHT).concat().await
    }

    /// The user's devices whose ID sorts after `after`.
    pub async fn list_devices(&self, user_id: &str, after: &str) -> Result<DevicePage> {
        let (names, next_after) = self.device_names(user_id, after).await?;
        let lookup = async |device: DeviceRef| {
            skip_damaged(&device, self.device(device.clone()).await).map(Option::flatten)
        };
        let lookups = stream::iter(names).map(lookup);
        let found: Vec<_> = lookups.buffered(BATCHES_IN_FLIGHT).try_collect().await?;
        Ok(DevicePage { devices: found.into_iter().flatten().collect(), next_after })
    }

    /// One device, if keywell holds it.
    pub async fn device(&self, device: DeviceRef) -> Result<Option<ListedDevice>> {
        let _admission = self.executor.admit(1)?;
        let read = || async {
            let Some((head, cell)) = self.executor.store.load_device_keys(&device).await? else {
                return Ok(Ok(None));
            };
            let head = Head::decode(&head)?;
            let Some(counts) = self.counts_of(&head)? else {
                return Ok(Ok(None));
            };
            Ok(head.device_keys(&cell).map(|json| {
                let device_keys = json.map(String::from);
                Some(ListedDevice {
                    device: device.clone(),
                    counts,
                    device_keys,
                    head: head.clone(),
                })
            }))
        };
        until_whole(read).await
    }

    async fn device_names(
        &self,
        user_id: &str,
        after: &str,
    ) -> Result<(Vec<DeviceRef>, Option<String>)> {
        DeviceRef::check_user_id(user_id, self.limits())?;
        self.executor.epoch.check()?;
        let names = self.executor.store.list_devices(user_id, after, DEVICES_A_PAGE).await?;
        let last = names.last().filter(|_| names.len() == DEVICES_A_PAGE);
        let next_after = last.map(|device| device.device_id().to_owned());
        Ok((names, next_after))
    }
}

/// Repeats a read for as long as it is torn.
async fn until_whole<T, F>(read: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<Result<T, OpenError>, Error>>,
{
    for attempt in 1..TORN_READ_ATTEMPTS {
        match read().await? {
            Err(OpenError::Torn) => tokio::time::sleep(Duration::from_millis(1 << attempt)).await,
            whole => return Ok(whole?),
        }
    }
    Ok(read().await??)
}
