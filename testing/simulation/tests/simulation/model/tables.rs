//! What plain writes make: cells, of which the one with the higher timestamp stands.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use keywell_domain::{DeviceRef, HeadBytes, Listing};
use keywell_store::{
    hash_of_user,
    sharded::{Bodies, Entry, Origin, Row, RowPage, RowWrite, SegmentId},
};

use crate::tally::note;

#[derive(Clone)]
pub enum Plain {
    Row(Cells),
    History(u64, Entry),
    Trim(SegmentId),
}

/// One write of a row, by a checkpoint or from before the logs.
#[derive(Clone)]
pub struct Cells {
    pub device: DeviceRef,
    pub timestamp: u64,
    pub head: HeadBytes,
    pub origin: Option<Origin>,
    pub bodies: Bodies,
    pub listing: Listing,
}

impl From<RowWrite> for Cells {
    fn from(RowWrite { device, timestamp, head, origin, bodies, listing }: RowWrite) -> Self {
        Self { device, timestamp, head, origin: Some(origin), bodies, listing }
    }
}

#[derive(Clone, Default)]
struct Cell<T> {
    timestamp: u64,
    value: T,
}

impl<T: Clone> Cell<T> {
    fn write(&mut self, timestamp: u64, value: &T) {
        if timestamp >= self.timestamp {
            *self = Self { timestamp, value: value.clone() };
        }
    }
}

#[derive(Clone, Default)]
struct StoredRow {
    head: Cell<HeadBytes>,
    origin: Cell<Option<Origin>>,
    bodies: [Cell<Bytes>; 3],
    /// What each body was before, which a torn read shows.
    older: [Bytes; 3],
    is_listed: Cell<bool>,
}

#[derive(Clone, Default)]
pub struct Tables {
    rows: BTreeMap<DeviceRef, StoredRow>,
    pub history: BTreeMap<(u64, u64), Entry>,
    pub trimmed: BTreeSet<SegmentId>,
}

pub fn token(device: &DeviceRef) -> i64 {
    hash_of_user(device.as_str()) as i64
}

impl Tables {
    pub fn apply(&mut self, write: &Plain) {
        match write {
            Plain::Row(cells) => self.write_row(cells),
            Plain::History(log, it) => _ = self.history.insert((*log, it.position), it.clone()),
            Plain::Trim(segment) => _ = self.trimmed.insert(*segment),
        }
    }

    fn write_row(&mut self, Cells { device, timestamp, head, origin, bodies, listing }: &Cells) {
        let row = self.rows.entry(device.clone()).or_default();
        if origin.is_some() {
            row.origin.write(*timestamp, origin);
            if *timestamp < row.head.timestamp {
                note("rows older than their cells");
            }
        }
        row.head.write(*timestamp, head);
        for ((cell, older), body) in row.bodies.iter_mut().zip(&mut row.older).zip(bodies) {
            let before = cell.value.clone();
            body.iter().for_each(|body| cell.write(*timestamp, body));
            if cell.value != before {
                *older = before;
            }
        }
        if *listing != Listing::Unchanged {
            row.is_listed.write(*timestamp, &(*listing == Listing::Add));
        }
    }

    /// With the body `torn` from an earlier write.
    pub fn row(&self, device: &DeviceRef, with_bodies: bool, torn: Option<usize>) -> Option<Row> {
        let row = self.rows.get(device)?;
        let body = |cell| match with_bodies {
            false => Bytes::new(),
            true if torn == Some(cell) => row.older[cell].clone(),
            true => row.bodies[cell].value.clone(),
        };
        Some(Row {
            head: row.head.value.clone(),
            written_at: row.head.timestamp,
            origin: row.origin.value,
            bodies: [0, 1, 2].map(body),
        })
    }

    pub fn scan(&self, from: i64, limit: usize) -> RowPage {
        let mut devices = Vec::from_iter(self.rows.keys().filter(|it| token(it) >= from));
        devices.sort_by_key(|device| token(device));
        let row = |device: &&DeviceRef| Some(((*device).clone(), self.row(device, false, None)?));
        let rows = devices.iter().take(limit).filter_map(row).collect();
        RowPage { rows, next: devices.get(limit).map(|device| token(device)) }
    }

    pub fn list(&self, user_id: &str, after: &str, limit: usize) -> Vec<DeviceRef> {
        let listed = self.rows.iter().filter(|(_, row)| row.is_listed.value).map(|(it, _)| it);
        let later = listed.filter(|it| it.user_id() == user_id && it.device_id() > after);
        later.take(limit).cloned().collect()
    }
}
