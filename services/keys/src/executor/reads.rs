//! Reads that change nothing, and so need no turn.

use futures_util::{StreamExt, stream};
use keywell_domain::{Cells, Counts, DeviceRef, Head, Legacy, OpenError, Record, Rejection};
use keywell_store::{Backoff, Position, ScanPage, Scope};

use super::{BATCHES_IN_FLIGHT, Executor};
use crate::{Error, Result, note_store_failure, skip_damaged, telemetry::without_damaged};

pub const DEVICES_A_PAGE: usize = 500;
const TORN_READ_ATTEMPTS: u32 = 5;
const TORN_READ_BACKOFF: Backoff = Backoff::millis(1, 16);

#[derive(Clone, Debug)]
pub struct ListedDevice {
    pub device: DeviceRef,
    pub counts: Counts,
    /// Its `device_keys` object, if it has uploaded one.
    pub device_keys: Option<String>,
    pub head: Head,
}

impl Executor {
    pub async fn counts_unshed(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Counts>>> {
        let heads = self.heads(devices).await.into_iter();
        heads.map(|head| head?.map_or(Ok(None), |head| self.counts_of(&head))).collect()
    }

    pub fn counts_of(&self, head: &Head) -> Result<Option<Counts>> {
        let epoch = &self.epoch;
        head.counts(epoch.own).map_err(|error| epoch.note(error))
    }

    /// Of those devices that have a record, and not a damaged one.
    pub async fn whole_heads(&self, devices: &[DeviceRef]) -> Result<Vec<(DeviceRef, Head)>> {
        let heads = without_damaged(devices, self.heads(devices).await)?.into_iter();
        Ok(heads.filter_map(|(device, head)| Some((device, head?))).collect())
    }

    /// Never shed, so that counts go on under overload. Each caller is bounded by itself.
    pub async fn heads(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Head>>> {
        let size = self.store.batch_size();
        let batches = (0..devices.len()).step_by(size).map(|first| async move {
            let batch = &devices[first..devices.len().min(first + size)];
            if let Err(error) = self.epoch.check() {
                return vec![Err(error); batch.len()];
            }
            let loaded = self.store.load(batch, Scope::Head).await.into_iter();
            let heads = loaded.map(|cells| {
                let cells = cells.inspect_err(|error| note_store_failure(error))?;
                let cells = cells.filter(|cells| !Head::is_erased(&cells.head));
                Ok(cells.map(|cells| Head::decode(&cells.head)).transpose()?)
            });
            heads.collect()
        });
        stream::iter(batches).buffered(BATCHES_IN_FLIGHT).concat().await
    }

    pub async fn device(&self, device: DeviceRef) -> Result<Option<ListedDevice>> {
        let _admission = self.admit(1).await?;
        let read = || async {
            let Some((head, cell)) = self.store.load_device_keys(&device).await? else {
                return Ok(Ok(None));
            };
            let head = Head::decode(&head)?;
            let Some(counts) = self.counts_of(&head)? else {
                return Ok(Ok(None));
            };
            let (device, json) = (device.clone(), head.device_keys(&cell));
            let device_keys = json.map(|json| json.map(String::from));
            Ok(device_keys
                .map(|device_keys| Some(ListedDevice { device, counts, device_keys, head })))
        };
        until_whole(read).await
    }

    pub async fn device_names(
        &self,
        user_id: &str,
        after: &str,
    ) -> Result<(Vec<DeviceRef>, Option<String>)> {
        DeviceRef::check_user_id(user_id, &self.settings.limits)?;
        self.epoch.check()?;
        let names = self.store.list_devices(user_id, after, DEVICES_A_PAGE).await?;
        let last = names.last().filter(|_| names.len() == DEVICES_A_PAGE);
        let next_after = last.map(|device| device.device_id().to_owned());
        Ok((names, next_after))
    }

    /// The memory that an erased device of this name has left, if these cells are vacant.
    pub(super) async fn legacy(
        &self,
        device: &DeviceRef,
        cells: Option<&Cells>,
    ) -> keywell_store::Result<Option<Legacy>> {
        match cells.map(|cells| Head::is_erased(&cells.head)) {
            Some(false) => Ok(None),
            is_erased => {
                Ok(self.erasures.legacy(&*self.store, device, is_erased.is_some()).await?)
            }
        }
    }

    pub async fn record(&self, device: &DeviceRef) -> Result<Record> {
        let (store, epoch) = (&self.store, &self.epoch);
        let _admission = self.admit(1).await?;
        let read = || async {
            let cells =
                store.load(std::slice::from_ref(device), Scope::Record).await.swap_remove(0)?;
            let legacy = self.legacy(device, cells.as_ref()).await?;
            Ok(Record::open(cells, epoch.own).map(|mut record| {
                legacy.into_iter().for_each(|legacy| record.inherit(legacy));
                record
            }))
        };
        until_whole(read).await.map_err(|error| epoch.note(error))
    }

    /// One step through the devices that have changed after a position, without damaged ones.
    pub async fn scan(
        &self,
        from: &[u8],
        changed_after: &Position,
        limit: usize,
    ) -> Result<ScanPage<Head>> {
        let ScanPage { heads, scanned, next, progress } =
            self.store.scan(from, changed_after, limit).await?;
        let mut page = ScanPage { heads: Vec::new(), scanned, next, progress };
        for (device, head) in heads.into_iter().filter(|(_, head)| !Head::is_erased(head)) {
            let head = skip_damaged(&device, Head::decode(&head).map_err(Error::from))?;
            page.heads.extend(head.map(|head| (device, head)));
        }
        Ok(page)
    }

    /// One step through all devices, from a caller's `resume_token`.
    pub async fn scan_from(&self, token: &[u8], limit: usize) -> Result<ScanPage<Head>> {
        if !self.store.can_scan_from(token) {
            let problem = "`resume_token` is not one that this store sent";
            return Err(Rejection::Malformed(problem.into()).into());
        }
        self.scan(token, &Position::default(), limit).await
    }
}

/// Repeats a read for as long as it is torn.
async fn until_whole<T, F>(read: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<Result<T, OpenError>, Error>>,
{
    for attempt in 1..TORN_READ_ATTEMPTS {
        match read().await? {
            Err(OpenError::Torn) => tokio::time::sleep(TORN_READ_BACKOFF.after(attempt)).await,
            whole => return Ok(whole?),
        }
    }
    Ok(read().await??)
}
