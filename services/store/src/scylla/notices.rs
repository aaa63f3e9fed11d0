//! The `notices` table, in which release 0.1.0 named the devices that it changed. Nothing writes
//! it now, and a cursor from that release reads it to its end.

use bytes::Bytes;
use keywell_domain::{DeviceRef, FormatError, Reader};

use super::client::{Client, Plain, row_limit};
use crate::{Result, sharded::ReleaseNotices};

const FORMAT_VERSION: u8 = 1;
const BUCKET_MICROS: u64 = 10_000_000;
const ROWS_A_PAGE: usize = 100;

pub struct Notices {
    select: Plain,
}

impl Notices {
    pub async fn prepare(client: &Client) -> Result<Self> {
        let select = "SELECT at, devices FROM notices WHERE bucket = ? AND at >= ? LIMIT ?";
        Ok(Self { select: client.plain(select).await? })
    }

    pub async fn read(&self, client: &Client, after: u64) -> Result<ReleaseNotices> {
        let from = after.saturating_add(1).min(i64::MAX.cast_unsigned());
        let bucket = from / BUCKET_MICROS;
        let values = (bucket.cast_signed(), from.cast_signed(), row_limit(ROWS_A_PAGE));
        let rows: Vec<(i64, Bytes)> = client.rows(&self.select, values).await?;
        let until = match rows.get(ROWS_A_PAGE - 1) {
            // More rows may share the last one's time.
            Some((at, _)) => (at.unsigned_abs() - 1).max(from),
            None => (bucket + 1) * BUCKET_MICROS - 1,
        };
        let mut devices = Vec::new();
        for (_, notice) in &rows {
            add_devices(notice, &mut devices)?;
        }
        Ok(ReleaseNotices { devices, until })
    }
}

fn add_devices(notice: &[u8], devices: &mut Vec<DeviceRef>) -> Result<(), FormatError> {
    let mut reader = Reader::new(notice);
    reader.format_version(FORMAT_VERSION)?;
    while !reader.rest().is_empty() {
        devices.push(DeviceRef::from_bytes(reader.bytes()?)?);
        let (_revision, first_notice) = (reader.varint()?, reader.varint()?);
        if first_notice != 0 {
            let _head = reader.bytes()?;
        }
    }
    Ok(())
}
