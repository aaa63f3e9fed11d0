//! The `devices` and `user_devices` tables.

use bytes::Bytes;
use keywell_domain::{
    DeviceRef, FormatError, Head, HeadBytes, Listing, Reader, Version, put_varint,
};
use scylla::value::MaybeUnset;

use super::{
    client::{BatchLimit, Client, Plain, row_limit},
    dialect::Dialect,
};
use crate::{
    Result,
    sharded::{Origin, Row, RowPage, RowWrite},
};

const KEY: &str = "WHERE user_id = ? AND device_id = ?";
const HEAD: &str = "head, writetime(head), origin";
const ORIGIN_FORMAT_VERSION: u8 = 1;
/// Cassandra warns of a batch over 10 partitions or 5 KiB, and ScyllaDB only of a larger one.
const BATCH: BatchLimit = BatchLimit { rows: 10, bytes: 5 << 10 };

/// An erased row stays so long, to refuse any write that was planned before the device existed.
const ERASED_SECONDS: u32 = 24 * 3600;

type Cell = Option<Bytes>;

pub struct Devices {
    select_head: Plain,
    select_cells: Plain,
    update: Plain,
    erase: Plain,
    scan: Plain,
    list: Plain,
    add_to_list: Plain,
    remove_from_list: Plain,
}

impl Devices {
    pub async fn prepare(client: &Client, dialect: Dialect) -> Result<Self> {
        let select = |more| format!("SELECT {HEAD}{more} FROM devices {KEY}");
        let update = format!(
            "UPDATE devices USING TIMESTAMP ? \
             SET head = ?, origin = ?, tail = ?, stock = ?, device_keys = ? {KEY}"
        );
        // An insert, so that the row's own marker expires too.
        let erase = format!(
            "INSERT INTO devices (user_id, device_id, head, origin, tail, stock, device_keys) \
             VALUES (?, ?, ?, ?, null, null, null) USING TIMESTAMP ? AND TTL {ERASED_SECONDS}"
        );
        let scan = format!(
            "SELECT token(user_id, device_id), user_id, device_id, {HEAD} FROM devices \
             WHERE token(user_id, device_id) >= ? LIMIT ?{}",
            dialect.scan_option()
        );
        let list = "SELECT device_id FROM user_devices WHERE user_id = ? AND device_id > ? LIMIT ?";
        let add = "INSERT INTO user_devices (user_id, device_id) VALUES (?, ?) USING TIMESTAMP ?";
        let remove = format!("DELETE FROM user_devices USING TIMESTAMP ? {KEY}");
        Ok(Self {
            select_head: client.plain(&select("")).await?,
            select_cells: client.plain(&select(", tail, stock, device_keys")).await?,
            update: client.plain(&update).await?,
            erase: client.plain(&erase).await?,
            scan: client.plain(&scan).await?,
            list: client.plain(list).await?,
            add_to_list: client.plain(add).await?,
            remove_from_list: client.plain(&remove).await?,
        })
    }

    pub async fn read(
        &self,
        client: &Client,
        device: &DeviceRef,
        with_bodies: bool,
    ) -> Result<Option<Row>> {
        let found: Option<(Cell, Option<i64>, Cell, Cell, Cell, Cell)> = if with_bodies {
            client.rows(&self.select_cells, device.ids()).await?.pop()
        } else {
            let found = client.rows(&self.select_head, device.ids()).await?.pop();
            found.map(|(head, written_at, origin)| (head, written_at, origin, None, None, None))
        };
        let Some((head, written_at, origin, tail, stock, device_keys)) = found else {
            return Ok(None);
        };
        // Copies, so that a cached cell doesn't pin its whole frame.
        let copy = |cell: Cell| Bytes::copy_from_slice(&cell.unwrap_or_default());
        let bodies = [tail, stock, device_keys].map(copy);
        Ok(Some(Row { bodies, ..without_bodies(head, written_at, origin) }))
    }

    pub async fn write(&self, client: &Client, rows: &[RowWrite]) -> Result<()> {
        let (mut updates, mut added, mut removed) = (Vec::new(), Vec::new(), Vec::new());
        let mut erased = Vec::new();
        for row in rows {
            let ((user_id, device_id), at) = (row.device.ids(), row.timestamp.cast_signed());
            let (head, origin) = (&row.head[..], encode_origin(row.origin));
            let name_bytes = row.device.as_str().len();
            let body_bytes: usize = row.bodies.iter().flatten().map(Bytes::len).sum();
            let bytes = name_bytes + head.len() + origin.len() + body_bytes;
            if Head::is_erased(head) {
                erased.push(((user_id, device_id, head, origin, at), bytes));
                removed.push(((at, user_id, device_id), name_bytes));
                continue;
            }
            let [tail, stock, keys] =
                row.bodies.each_ref().map(|cell| MaybeUnset::from_option(cell.as_deref()));
            updates.push(((at, head, origin, tail, stock, keys, user_id, device_id), bytes));
            match row.listing {
                Listing::Unchanged => {}
                Listing::Add => added.push(((user_id, device_id, at), name_bytes)),
                Listing::Remove => removed.push(((at, user_id, device_id), name_bytes)),
            }
        }
        // Small rows then share batches, rather than stand alone between large ones.
        updates.sort_by_key(|(_, bytes)| *bytes);
        let (updated, erased, added, removed) = tokio::join!(
            client.run_all(&self.update, updates, BATCH),
            client.run_all(&self.erase, erased, BATCH),
            client.run_all(&self.add_to_list, added, BATCH),
            client.run_all(&self.remove_from_list, removed, BATCH),
        );
        updated.and(erased).and(added).and(removed)
    }

    pub fn token_of(&self, device: &DeviceRef) -> i64 {
        self.select_head.token(&device.ids()).unwrap_or(i64::MAX)
    }

    pub async fn scan(&self, client: &Client, from: i64, limit: usize) -> Result<RowPage> {
        let values = (from, row_limit(limit.saturating_add(1)));
        let found: Vec<(i64, String, String, Cell, Option<i64>, Cell)> =
            client.rows(&self.scan, values).await?;
        // The next page starts at a whole token, since two devices can share one.
        let next = found.get(limit).map(|(token, ..)| (*token).max(from.saturating_add(1)));
        let mut rows = Vec::with_capacity(found.len());
        for (token, user_id, device_id, head, written_at, origin) in found {
            if next.is_none_or(|next| token < next) {
                let device = DeviceRef::stored(&user_id, &device_id);
                rows.push((device, without_bodies(head, written_at, origin)));
            }
        }
        Ok(RowPage { rows, next })
    }

    pub async fn list(
        &self,
        client: &Client,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        let values = (user_id, after, row_limit(limit));
        let rows: Vec<(String,)> = client.rows(&self.list, values).await?;
        Ok(rows.iter().take(limit).map(|(id,)| DeviceRef::stored(user_id, id)).collect())
    }
}

/// A damaged head fails its device where it is decoded, and a damaged origin fails nothing.
fn without_bodies(head: Cell, written_at: Option<i64>, origin: Cell) -> Row {
    let head = HeadBytes::from_slice(&head.unwrap_or_default());
    let origin = origin.map(|it| decode_origin(&it).unwrap_or_else(|_| Origin::unknown(&head)));
    Row {
        head,
        written_at: written_at.unwrap_or(0).unsigned_abs(),
        origin,
        bodies: Default::default(),
    }
}

/// The version, the position of the entry that the row reflects, and that write's version (16).
fn encode_origin(origin: Origin) -> Vec<u8> {
    let mut bytes = vec![ORIGIN_FORMAT_VERSION];
    put_varint(&mut bytes, origin.position);
    bytes.extend(origin.version.0);
    bytes
}

fn decode_origin(bytes: &[u8]) -> Result<Origin, FormatError> {
    let mut reader = Reader::new(bytes);
    reader.format_version(ORIGIN_FORMAT_VERSION)?;
    Ok(Origin { position: reader.varint()?, version: Version(*reader.array()?) })
}
