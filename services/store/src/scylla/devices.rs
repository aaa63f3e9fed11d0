//! The `devices` and `user_devices` tables.

use bytes::Bytes;
use keywell_domain::{Cells, Change, DeviceRef, HeadBytes, Listing};
use scylla::value::MaybeUnset;

use super::client::{Client, Conditional, Plain, version};
use crate::{Context, Outcome, Position, Result, ScanPage, Scope, Write, random_version};

const WARM_UP_ATTEMPTS: usize = 5;
const KEY: &str = "WHERE user_id = ? AND device_id = ?";

pub struct Devices {
    select_head: Plain,
    select_record: Plain,
    select_device_keys: Plain,
    update_head: Conditional,
    update_cells: Conditional,
    scan: Plain,
    list: Plain,
    add_to_list: Plain,
    remove_from_list: Plain,
}

impl Devices {
    pub async fn prepare(client: &Client) -> Result<Self> {
        let select = |columns| format!("SELECT {columns} FROM devices {KEY}");
        // A null version passes on a missing row, so one statement both creates and replaces.
        let update =
            |more| format!("UPDATE devices SET version = ?, head = ?{more} {KEY} IF version = ?");
        let list = "SELECT device_id FROM user_devices WHERE user_id = ? AND device_id > ? LIMIT ?";
        let scan = "SELECT token(user_id, device_id), user_id, device_id, head, writetime(head) \
                    FROM devices WHERE token(user_id, device_id) >= ? LIMIT ?";
        let add = "INSERT INTO user_devices (user_id, device_id) VALUES (?, ?) USING TIMESTAMP ?";
        let remove = format!("DELETE FROM user_devices USING TIMESTAMP ? {KEY}");
        Ok(Self {
            select_head: client.plain(&select("version, head")).await?,
            select_record: client.plain(&select("version, head, tail, stock")).await?,
            select_device_keys: client.plain(&select("head, device_keys")).await?,
            update_head: client.conditional(&update("")).await?,
            update_cells: client
                .conditional(&update(", tail = ?, stock = ?, device_keys = ?"))
                .await?,
            scan: client.plain(scan).await?,
            list: client.plain(list).await?,
            add_to_list: client.plain(add).await?,
            remove_from_list: client.plain(&remove).await?,
        })
    }

    /// On tablets, a table's first conditional write creates its Paxos table, which takes a while.
    /// This one's condition never holds.
    pub async fn warm_up(&self, client: &Client) -> Result<()> {
        let mut failure = None;
        for _ in 0..WARM_UP_ATTEMPTS {
            let never = random_version();
            let nobody = format!("{:x}", u128::from_le_bytes(never.0));
            let values = (&never.0[..], &[0u8][..], "warm-up", nobody, &never.0[..]);
            match client.swap(&self.update_head, values, Some(never)).await {
                Outcome::Unknown(error) => failure = Some(error),
                _ => return Ok(()),
            }
        }
        failure.map_or(Ok(()), Err).context("conditional writes don't work")
    }

    pub async fn load(
        &self,
        client: &Client,
        device: &DeviceRef,
        scope: Scope,
    ) -> Result<Option<Cells>> {
        type Record = (Bytes, Bytes, Option<Bytes>, Option<Bytes>);
        let row: Option<Record> = match scope {
            Scope::Claim | Scope::Record => {
                client.rows(&self.select_record, device.ids()).await?.pop()
            }
            Scope::Head => {
                let row = client.rows(&self.select_head, device.ids()).await?.pop();
                row.map(|(version, head)| (version, head, None, None))
            }
        };
        let Some((stored_version, head, tail, stock)) = row else {
            return Ok(None);
        };
        Ok(Some(Cells {
            version: version(&stored_version)?,
            head: HeadBytes::from_slice(&head),
            tail: tail.unwrap_or_default(),
            stock: stock.unwrap_or_default(),
            excerpt_at: None,
        }))
    }

    pub async fn load_device_keys(
        &self,
        client: &Client,
        device: &DeviceRef,
    ) -> Result<Option<(HeadBytes, Bytes)>> {
        let row: Option<(Bytes, Option<Bytes>)> =
            client.rows(&self.select_device_keys, device.ids()).await?.pop();
        Ok(row.map(|(head, cell)| (HeadBytes::from_slice(&head), cell.unwrap_or_default())))
    }

    /// A device is listed before it exists and unlisted after it is gone, so no failure hides one.
    pub async fn replace(&self, client: &Client, Write { device, change }: &Write) -> Outcome {
        let (user_id, device_id) = device.ids();
        let revision = change.revision.cast_signed();
        if change.listing == Listing::Add
            && let Err(error) = client.run(&self.add_to_list, (user_id, device_id, revision)).await
        {
            return Outcome::NotSent(error);
        }
        let outcome = self.update(client, device, change).await;
        if change.listing == Listing::Remove
            && outcome == Outcome::Applied
            && let Err(error) =
                client.run(&self.remove_from_list, (revision, user_id, device_id)).await
        {
            tracing::debug!(%error, ?device, "a deleted device stays listed, and listings skip it");
        }
        outcome
    }

    async fn update(&self, client: &Client, device: &DeviceRef, change: &Change) -> Outcome {
        let (user_id, device_id) = device.ids();
        let (version, head) = (&change.version.0[..], &change.head[..]);
        let expected = change.expected.as_ref().map(|version| &version.0[..]);
        let cells = [&change.tail, &change.stock, &change.device_keys];
        if change.is_head_only() {
            let values = (version, head, user_id, device_id, expected);
            return client.swap(&self.update_head, values, Some(change.version)).await;
        }
        let [tail, stock, keys] = cells.map(|cell| MaybeUnset::from_option(cell.as_deref()));
        let values = (version, head, tail, stock, keys, user_id, device_id, expected);
        client.swap(&self.update_cells, values, Some(change.version)).await
    }

    pub async fn scan(
        &self,
        client: &Client,
        from: &[u8],
        written_after: Position,
        limit: usize,
    ) -> Result<ScanPage> {
        let from = first_token(from)?;
        let values = (from, i32::try_from(limit.saturating_add(1)).unwrap_or(i32::MAX));
        let mut rows: Vec<(i64, String, String, Bytes, i64)> =
            client.rows(&self.scan, values).await?;
        // The next page starts at a whole token, since two devices can share one.
        let next = rows.get(limit).map(|(token, ..)| (*token).max(from.saturating_add(1)));
        rows.retain(|(token, ..)| next.is_none_or(|next| *token < next));
        let changed = rows.iter().filter(|(.., written)| written.unsigned_abs() > written_after);
        let heads = changed.map(|(_, user_id, device_id, head, _)| {
            (DeviceRef::stored(user_id, device_id), HeadBytes::from_slice(head))
        });
        Ok(ScanPage {
            heads: heads.collect(),
            scanned: rows.len(),
            next: next.map(|token| token.to_le_bytes().into()),
            progress: next.unwrap_or(i64::MAX).abs_diff(i64::MIN) as f64 / u64::MAX as f64,
        })
    }

    pub async fn list(
        &self,
        client: &Client,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        let limit = i32::try_from(limit).unwrap_or(i32::MAX);
        let rows: Vec<(String,)> = client.rows(&self.list, (user_id, after, limit)).await?;
        Ok(rows.iter().map(|(device_id,)| DeviceRef::stored(user_id, device_id)).collect())
    }
}

/// Where the page of a scan starts.
pub fn first_token(from: &[u8]) -> Result<i64> {
    match from {
        [] => Ok(i64::MIN),
        from => from.try_into().map(i64::from_le_bytes).context("can't read where a scan starts"),
    }
}
