//! Reads the records that the cache lacks.

use std::ops::Range;

use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, Head, HeadBytes, Key};

use super::{
    cache::{Found, Need},
    engine::Table,
    state::State,
    stocks::{Files, Pointer, WHOLE_STOCK},
};
use crate::{
    Result, Scope, StoreError,
    cache::{STOCK, StoredHead, TAIL},
};

/// Each takes a checkpoint that ends, or a write of the device, during one read of it.
const ATTEMPTS: usize = 20;
const KEPT_ROW_BYTES: usize = 16 << 10;

/// What is known of a record before its stock is read.
struct Plan {
    /// The checkpoint at that time.
    read_at: u64,
    found: Found,
    /// The bytes of its stock to read from a file.
    read: Option<(Pointer, Range<usize>)>,
}

impl State {
    /// Has the disk work on all of them at once. Those beyond `room` bytes are deferred.
    pub fn load_all(
        &self,
        devices: &[DeviceRef],
        need: Need,
        mut room: usize,
    ) -> Vec<Result<Option<Cells>>> {
        let (files, mut planned_bytes) = (self.stocks.files(), 0);
        let plans = devices.iter().map(|device| {
            let plan = self.plan(device, need, need.scope == Scope::Claim)?;
            if let Some(Plan { read: Some((pointer, wanted)), .. }) = &plan
                && planned_bytes < room
                && (devices.len() > 1 || need.scope == Scope::Record)
            {
                planned_bytes += wanted.len().min(pointer.place.len as usize);
                files.prefetch(pointer.place, wanted.clone());
            }
            Ok(plan)
        });
        let plans: Vec<Result<_>> = plans.collect();
        let loaded = devices.iter().zip(plans).map(|(device, plan)| {
            if room == 0 {
                return Err(StoreError::deferred());
            }
            let cells = self.load(&files, device, need, plan?)?;
            room =
                room.saturating_sub(cells.as_ref().map_or(0, |it| it.tail.len() + it.stock.len()));
            Ok(cells)
        });
        loaded.collect()
    }

    fn load(
        &self,
        files: &Files,
        device: &DeviceRef,
        need: Need,
        mut plan: Option<Plan>,
    ) -> Result<Option<Cells>> {
        for attempt in 0..ATTEMPTS {
            let Some(Plan { read_at, mut found, read }) = plan else { return Ok(None) };
            if need.scope != Scope::Head {
                self.read_cells(files, device, &mut found, read)?;
            }
            if let Some(cells) = self.cache.fill(device, found, need, read_at) {
                return Ok(Some(cells));
            }
            let was_outrun = attempt == 0 && self.cache.checkpoint() != read_at;
            plan = self.plan(device, need, was_outrun && need.scope == Scope::Claim)?;
        }
        Err(StoreError::new("the record changed during each of many reads"))
    }

    fn plan(&self, device: &DeviceRef, need: Need, one_key_will_do: bool) -> Result<Option<Plan>> {
        let read_at = self.cache.checkpoint();
        let Some(mut found) = self.find(device, need.takes_indexed_head)? else { return Ok(None) };
        let mut read = None;
        if need.scope != Scope::Head && found.bodies[STOCK].is_none() {
            if found.place.is_none() {
                let row = self.cell(Table::Stocks, device)?;
                found.place = Pointer::decode(&row).map(|pointer| pointer.place);
                // A large one that is still in the table is not kept while others are planned.
                found.bodies[STOCK] =
                    Some(row).filter(|row| found.place.is_none() && row.len() < KEPT_ROW_BYTES);
            }
            if let Some((place, head)) = found.place.zip(Head::decode(&found.head.head).ok()) {
                let next = Head::next_key_in_stock(&found.head.head).filter(|_| one_key_will_do);
                let next = next.map(|at| at as usize..at as usize + Key::PACKED_BYTES);
                let pointer = Pointer { place, generation: head.stock_generation() };
                read = Some((pointer, next.unwrap_or(WHOLE_STOCK)));
            }
        }
        Ok(Some(Plan { read_at, found, read }))
    }

    fn read_cells(
        &self,
        files: &Files,
        device: &DeviceRef,
        found: &mut Found,
        read: Option<(Pointer, Range<usize>)>,
    ) -> Result<()> {
        let name = device.as_str();
        if let Some((pointer, wanted)) = read.clone().filter(|(_, wanted)| *wanted != WHOLE_STOCK)
            && let Some(part) = files.read(name, pointer, wanted)?
        {
            found.part = Some((pointer.generation, part));
            return Ok(());
        }
        if found.bodies[TAIL].is_none() {
            found.bodies[TAIL] = Some(self.cell(Table::Tails, device)?);
        }
        if let Some((pointer, _)) = read {
            found.bodies[STOCK] = files.read(name, pointer, WHOLE_STOCK)?.map(|it| it.bytes.into());
        }
        // The place in memory is only a hint.
        if found.bodies[STOCK].is_none() {
            let (stock, place) = self.stocks.load(&self.engine, name)?;
            (found.bodies[STOCK], found.place) = (Some(stock), place);
        }
        Ok(())
    }

    pub fn load_device_keys(&self, device: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        let Some(Found { head, bodies: [.., cached], .. }) = self.find(device, true)? else {
            return Ok(None);
        };
        Ok(Some((head.head, cached.map_or_else(|| self.cell(Table::DeviceKeys, device), Ok)?)))
    }

    /// A device's head, and whatever else of it is in memory.
    fn find(&self, device: &DeviceRef, takes_indexed_head: bool) -> Result<Option<Found>> {
        match self.cache.find(device) {
            Some(found) if takes_indexed_head || !found.head.is_indexed() => Ok(Some(found)),
            _ => Ok(self.head_in_table(device)?.map(Found::of_head)),
        }
    }

    pub fn head_in_table(&self, device: &DeviceRef) -> Result<Option<StoredHead>> {
        Ok(self.engine.get(Table::Heads, device.as_str())?.map(|row| StoredHead::decode(&row)))
    }

    fn cell(&self, table: Table, device: &DeviceRef) -> Result<Bytes> {
        Ok(self.engine.get(table, device.as_str())?.unwrap_or_default())
    }
}
