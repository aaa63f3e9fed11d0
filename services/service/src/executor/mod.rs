//! Runs operations on devices: in batches, merged by device, and answered only once durable.

mod job;
mod round;
mod turnstile;

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, stream};
use keywell_domain::DeviceRef;
use keywell_store::Store;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::Instant,
};
use tokio_util::task::TaskTracker;

pub use self::job::{Answer, Operation};
use self::{
    job::{Answers, Batch, Job},
    round::Round,
    turnstile::{Turn, Turnstile},
};
use crate::{Error, Result, Settings, epoch::Epoch, telemetry::Telemetry};

/// Batches that one request has in the store at once, so that a huge one can't starve the rest.
pub const BATCHES_IN_FLIGHT: usize = 8;

pub struct Executor {
    pub store: Arc<dyn Store>,
    pub settings: Settings,
    pub epoch: Epoch,
    pub telemetry: Telemetry,
    pub tasks: TaskTracker,
    /// Wakes the feed's readers on this replica.
    pub wrote: watch::Sender<()>,
    turnstile: Turnstile,
    capacity: Arc<Semaphore>,
}

impl Executor {
    pub fn new(store: Arc<dyn Store>, settings: Settings) -> Self {
        Self {
            store,
            epoch: Epoch::new(settings.restore_epoch),
            telemetry: Telemetry::register(),
            tasks: TaskTracker::new(),
            wrote: watch::Sender::new(()),
            turnstile: Turnstile::new(),
            capacity: Arc::new(Semaphore::new(settings.max_pending_operations as usize)),
            settings,
        }
    }

    /// Reserves room for `operations`, or sheds them.
    pub fn admit(&self, operations: usize) -> Result<OwnedSemaphorePermit> {
        self.epoch.check()?;
        let permits = operations.min(self.settings.max_pending_operations as usize) as u32;
        self.capacity.clone().try_acquire_many_owned(permits).map_err(|_| {
            self.telemetry.shed.increment(operations as u64);
            Error::Overloaded
        })
    }

    /// Runs one operation for each device, and answers in the same order.
    pub async fn run(
        self: &Arc<Self>,
        devices: &[DeviceRef],
        mut operations: impl Iterator<Item = Operation> + Send,
    ) -> Vec<Result<Answer>> {
        let deadline = Instant::now() + self.settings.request_timeout;
        let size = self.store.batch_size();
        if (1..=size).contains(&devices.len()) {
            return self.start(devices, &mut operations, deadline).await.deliver();
        }
        let batches = (0..devices.len()).step_by(size).map(|first| {
            self.start(&devices[first..devices.len().min(first + size)], &mut operations, deadline)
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
    ) -> impl Future<Output = Answers> + Send + use<I> {
        let (size, burnt_keys) = (devices.len(), &self.telemetry.burnt_keys);
        let work = devices.iter().zip(operations).enumerate();
        match self.admit(size) {
            Ok(admission) => {
                let (batch, answers) = Batch::new(size, deadline, admission, burnt_keys);
                let mut turns = Vec::with_capacity(size);
                turns.extend(work.filter_map(|(index, (device, operation))| {
                    self.turnstile.enter(device, Job::new(operation, batch.clone(), index))
                }));
                self.spawn(turns, Duration::ZERO);
                answers.left_future()
            }
            Err(error) => {
                work.for_each(drop);
                std::future::ready(Answers::failed(size, &error, burnt_keys)).right_future()
            }
        }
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
