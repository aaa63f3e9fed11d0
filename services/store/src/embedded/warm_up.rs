//! Puts every device into the index after a start, so that its first claim is one read too.

use std::collections::VecDeque;

use keywell_domain::DeviceRef;

use super::{
    engine::Table,
    state::State,
    stocks::{Place, Pointer},
};
use crate::Result;
use crate::cache::StoredHead;

const DEVICES_A_STEP: usize = 512;

pub fn fill_index(state: &State) -> Result<()> {
    let (mut after, mut places) = (String::new(), VecDeque::<(DeviceRef, Option<Place>)>::new());
    loop {
        state.check_open()?;
        let read_at = state.cache.checkpoint();
        let heads = state.engine.device_rows(Table::Heads, &after, DEVICES_A_STEP)?;
        let Some((last, _)) = heads.last() else { return Ok(()) };
        // No device has a stock and no head, so a page of these reaches at least as far.
        if places.back().is_none_or(|(device, _)| device < last) {
            let from = places.back().map_or(&*after, |(device, _)| device.as_str());
            for (device, row) in state.engine.device_rows(Table::Stocks, from, DEVICES_A_STEP)? {
                places.push_back((device, Pointer::decode(&row).map(|pointer| pointer.place)));
            }
        }
        after = last.as_str().into();
        for (device, row) in heads {
            let mut place = None;
            while let Some((owner, found)) = places.pop_front_if(|(owner, _)| *owner <= device) {
                place = found.filter(|_| owner == device);
            }
            state.cache.index(&device, &StoredHead::decode(&row), place, read_at);
        }
    }
}
