//! Runs operations on devices: in batches, merged by device, and answered only once durable.

mod admission;
mod answer_room;
mod job;
mod reads;
mod round;
mod turnstile;

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use keywell_domain::DeviceRef;
use keywell_registration::Registration;
use keywell_store::Store;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, watch},
    time::Instant,
};
use tokio_util::task::TaskTracker;

pub use self::{
    answer_room::{Share, too_large},
    job::{Answer, Operation},
    reads::{DEVICES_A_PAGE, ListedDevice},
};
use self::{
    job::{Answers, Batch, Job},
    round::Round,
    turnstile::{Turn, Turnstile},
};
use crate::{
    Error, Result, Settings, Stage,
    activity::{Tracer, Troubles},
    erasure::Ledger,
    guards::{epoch::Epoch, identity::StoreId},
    telemetry::Telemetry,
};

/// Batches that one request has in the store at once, so that a huge one can't starve the rest.
pub const BATCHES_IN_FLIGHT: usize = 8;

pub struct Executor {
    pub store: Arc<dyn Store>,
    pub store_id: Mutex<StoreId>,
    pub registration: Arc<Registration>,
    pub settings: Settings,
    pub epoch: Epoch,
    /// As this replica last read it.
    pub stage: Mutex<Stage>,
    pub telemetry: Telemetry,
    pub tracer: Tracer,
    pub troubles: Troubles,
    pub erasures: Ledger,
    pub tasks: TaskTracker,
    /// Wakes the feed's readers on this replica.
    pub wrote: watch::Sender<()>,
    turnstile: Turnstile,
    capacity: admission::Capacity,
}

impl Executor {
    pub fn new(store: Arc<dyn Store>, registration: Arc<Registration>, settings: Settings) -> Self {
        Self {
            store,
            store_id: Mutex::default(),
            registration,
            epoch: Epoch::new(settings.restore_epoch),
            stage: Mutex::default(),
            telemetry: Telemetry::register(),
            tracer: Tracer::default(),
            troubles: Troubles::default(),
            erasures: Ledger::default(),
            tasks: TaskTracker::new(),
            wrote: watch::Sender::new(()),
            turnstile: Turnstile::new(),
            capacity: admission::Capacity::new(&settings),
            settings,
        }
    }

    /// Runs one operation for each device, and answers in the same order.
    pub async fn run(
        self: &Arc<Self>,
        devices: &[DeviceRef],
        operations: impl Iterator<Item = Operation> + Send,
    ) -> Vec<Result<Answer>> {
        let deadline = Instant::now() + self.settings.request_timeout;
        self.run_admitted(self.admit(devices.len()).await, deadline, devices, operations).await
    }

    /// For keywell's own work, which overload must not stop. Each caller bounds itself.
    pub async fn run_unshed(
        self: &Arc<Self>,
        devices: &[DeviceRef],
        operations: impl Iterator<Item = Operation> + Send,
    ) -> Vec<Result<Answer>> {
        let deadline = Instant::now() + self.settings.request_timeout;
        self.run_admitted(self.admit(0).await, deadline, devices, operations).await
    }

    /// For a request that shares its time among several steps.
    pub async fn run_admitted(
        self: &Arc<Self>,
        admission: Result<OwnedSemaphorePermit>,
        deadline: Instant,
        devices: &[DeviceRef],
        mut operations: impl Iterator<Item = Operation> + Send,
    ) -> Vec<Result<Answer>> {
        let admission = match admission {
            Ok(admission) => Arc::new(admission),
            Err(error) => return devices.iter().map(|_| Err(error.clone())).collect(),
        };
        let size = self.store.batch_size();
        if (1..=size).contains(&devices.len()) {
            return self.start(devices, &mut operations, deadline, admission).await.deliver();
        }
        let batches = (0..devices.len()).step_by(size).map(|first| {
            let batch = &devices[first..devices.len().min(first + size)];
            self.start(batch, &mut operations, deadline, admission.clone())
        });
        let none = Answers::failed(0, &Error::TimedOut, &self.telemetry.burnt_keys);
        let batches = stream::iter(batches).buffered(BATCHES_IN_FLIGHT);
        batches.fold(none, |all, batch| std::future::ready(all.append(batch))).await.deliver()
    }

    pub async fn run_one(
        self: &Arc<Self>,
        device: &DeviceRef,
        operation: Operation,
    ) -> Result<Answer> {
        self.run(std::slice::from_ref(device), [operation].into_iter()).await.swap_remove(0)
    }

    fn start<I: Iterator<Item = Operation>>(
        self: &Arc<Self>,
        devices: &[DeviceRef],
        operations: &mut I,
        deadline: Instant,
        admission: Arc<OwnedSemaphorePermit>,
    ) -> impl Future<Output = Answers> + Send + use<I> {
        let (batch, answers) =
            Batch::new(devices.len(), deadline, admission, &self.telemetry.burnt_keys);
        let mut turns = Vec::with_capacity(devices.len());
        let work = devices.iter().zip(operations).enumerate();
        turns.extend(work.filter_map(|(index, (device, operation))| {
            self.turnstile.enter(device, Job::new(operation, batch.clone(), index))
        }));
        self.spawn(turns, Duration::ZERO);
        answers
    }

    /// In a task of their own: a caller that goes away must not strand the jobs merged with its own.
    fn spawn(self: &Arc<Self>, mut turns: Vec<Turn>, pause: Duration) {
        if turns.is_empty() {
            return;
        }
        let executor = self.clone();
        self.tasks.spawn(async move {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            while !turns.is_empty() {
                turns = Round::run(&executor, turns).await;
            }
        });
    }
}
