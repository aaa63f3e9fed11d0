//! Copies devices' records, cell for cell.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use keywell_domain::{Cells, Change, DeviceRef, Head, Listing, Record};
use keywell_keys::{Error, guards::move_marks::Arrival};
use keywell_store::{Outcome, Scope, Store, StoreError, Write};
use tokio::time::{Instant, sleep};

use anyhow::{Result, bail};

/// Full logs refuse writes until a checkpoint is trusted, and a node's restart delays that.
const WRITE_PATIENCE: Duration = Duration::from_secs(300);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Adds them to the counts in `copied`.
pub async fn copy(
    source: &dyn Store,
    target: &dyn Store,
    devices: &[DeviceRef],
    restore_epoch: u64,
    copied: &mut Arrival,
) -> Result<()> {
    let copy = async |batch| {
        let writes = read(source, batch, restore_epoch).await?;
        let heads =
            writes.iter().map(|(write, is_damaged)| (write.change.head.clone(), *is_damaged));
        let heads = Vec::from_iter(heads);
        write(target, writes.into_iter().map(|(write, _)| write).collect()).await.map(|()| heads)
    };
    for (head, is_damaged) in
        try_join_all(devices.chunks(target.batch_size()).map(copy)).await?.concat()
    {
        let head = Head::decode(&head).map_err(Error::from)?;
        let counts = head.counts(restore_epoch).ok().flatten();
        let keys = counts.iter().flat_map(|counts| &counts.one_time_keys);
        copied.one_time_keys += keys.map(|(_, count)| u64::from(*count)).sum::<u64>();
        copied.devices += u64::from(head.is_held());
        copied.damaged += u64::from(is_damaged);
    }
    Ok(())
}

/// Also says of each whether it is damaged. Such a one moves without its keys, and with its memory.
async fn read(source: &dyn Store, devices: &[DeviceRef], epoch: u64) -> Result<Vec<(Write, bool)>> {
    let mut writes = Vec::with_capacity(devices.len());
    for (device, cells) in devices.iter().zip(source.load(devices, Scope::Record).await) {
        let missing = || StoreError::new(format_args!("{device:?} is listed, but missing"));
        let found = cells?.zip(source.load_device_keys(device).await?);
        let (cells, (_, device_keys)) = found.ok_or_else(missing)?;
        let whole = Head::decode(&cells.head).ok().filter(|head| {
            let record = Record::open(Some(cells.clone()), head.epoch());
            record.is_ok_and(|it| it.check().is_ok()) && head.device_keys(&device_keys).is_ok()
        });
        let change = match &whole {
            Some(head) => Change {
                expected: None,
                // Its own, so that the store recognises a repeat.
                version: cells.version,
                revision: head.revision(),
                head: cells.head,
                tail: Some(cells.tail),
                stock: Some(cells.stock),
                device_keys: Some(device_keys),
                listing: Listing::Add,
                is_news: head.is_held(),
            },
            None => {
                let (user_id, device_id) = device.ids();
                tracing::error!(
                    ?user_id,
                    ?device_id,
                    "leaving the keys of a damaged device behind"
                );
                let salvaged = Record::salvage(device, &cells, &device_keys, epoch);
                let change = salvaged.into_change(|| cells.version).ok_or_else(missing)?;
                Change { expected: None, listing: Listing::Add, ..change }
            }
        };
        writes.push((Write { device: device.clone(), change }, whole.is_none()));
    }
    Ok(writes)
}

async fn write(target: &dyn Store, writes: Vec<Write>) -> Result<()> {
    let (mut writes, deadline) = (Arc::<[Write]>::from(writes), Instant::now() + WRITE_PATIENCE);
    let mut has_warned = false;
    loop {
        let (mut again, mut failure) = (Vec::new(), None);
        for (write, outcome) in writes.iter().zip(target.replace(writes.clone()).await) {
            match outcome {
                Outcome::Applied => {}
                Outcome::Conflict => check_is_copy(target, write).await?,
                Outcome::Unknown(error) | Outcome::NotSent(error) => {
                    again.push(write.clone());
                    failure = Some(error);
                }
            }
        }
        let Some(error) = failure else { return Ok(()) };
        if Instant::now() >= deadline {
            return Err(error.into());
        }
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!(%error, "the keyspace didn't take some devices: trying again");
        }
        sleep(RETRY_PAUSE).await;
        writes = again.into();
    }
}

/// New logs between two runsgive the same record another version.
async fn check_is_copy(target: &dyn Store, Write { device, change }: &Write) -> Result<()> {
    let found = target.load(std::slice::from_ref(device), Scope::Record).await.pop();
    let found = found.transpose()?.flatten().map(|it| Cells { version: change.version, ..it });
    if found == Some(change.applied_to(None)) {
        return Ok(());
    }
    bail!("the keyspace has a record of {device:?} that this move didn't write")
}
