//! What the feed and the relay may ask of the keys, beside their counts.

use std::sync::Arc;

use keywell_domain::{DeviceRef, Rejection};
use keywell_store::{Position, ScanPage, Store};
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

    /// Fails for good once a higher restore epoch, or another final error, has been seen.
    pub fn check_epoch(&self) -> Result<()> {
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

    /// One step through all devices, from a caller's `resume_token`.
    pub(crate) async fn scan_from(&self, token: &[u8], limit: usize) -> Result<ScanPage> {
        if !self.store().can_scan_from(token) {
            let problem = "`resume_token` is not one that this store sent";
            return Err(Rejection::Malformed(problem.into()).into());
        }
        Ok(self.store().scan(token, &Position::default(), limit).await?)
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
