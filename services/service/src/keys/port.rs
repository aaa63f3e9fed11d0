//! What the feed and the relay may ask of the keys, beside their counts.

use std::sync::Arc;

use keywell_domain::DeviceRef;
use keywell_store::Store;
use tokio::{sync::watch, task::JoinHandle};

use super::{KeyService, Settings, executor::Operation, identity::Identity};
use crate::Result;

impl KeyService {
    pub(crate) fn store(&self) -> &Arc<dyn Store> {
        &self.executor.store
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.executor.settings
    }

    pub(crate) fn identity(&self) -> Identity {
        *self.identity.lock()
    }

    /// Fails for good once a higher restore epoch has been seen.
    pub(crate) fn check_epoch(&self) -> Result<()> {
        self.executor.epoch.check()
    }

    /// Changes whenever this replica has written a record.
    pub(crate) fn local_writes(&self) -> watch::Receiver<()> {
        self.executor.wrote.subscribe()
    }

    /// Counts a failure that no caller will hear of, and logs some.
    pub(crate) fn note_store_failure(&self, error: &dyn std::fmt::Display) {
        self.executor.telemetry.store_failed(error);
    }

    /// Runs work that must end before the store closes.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.executor.tasks.spawn(work)
    }

    /// Writes each device whose revision is below the one given for it, which puts it into the feed.
    pub(crate) async fn touch(&self, devices: &[DeviceRef], below: Vec<u64>) -> Vec<Result<()>> {
        let answers = self.executor.run(devices, touches(below)).await;
        answers.into_iter().map(|answer| answer.map(drop)).collect()
    }

    /// The same for keywell's own work, which overload must not stop.
    pub(crate) async fn touch_unshed(
        &self,
        devices: &[DeviceRef],
        below: Vec<u64>,
    ) -> Vec<Result<()>> {
        let answers = self.executor.run_unshed(devices, touches(below)).await;
        answers.into_iter().map(|answer| answer.map(drop)).collect()
    }
}

fn touches(below: Vec<u64>) -> std::vec::IntoIter<Operation> {
    let touches = below.into_iter().map(|below_revision| Operation::Touch { below_revision });
    Vec::from_iter(touches).into_iter()
}
