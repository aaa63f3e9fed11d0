//! The store's totals: a register that is written in the same frame as the writes that change it.

use keywell_domain::{DeviceRef, FormatError, Reader, put_bytes};

use super::state::State;
use crate::cache::StoredHead;
use crate::{Census, Name, Result, Totals, Versioned, registers::LOST_VERSION};

pub const TOTALS: Name = Name::Stays("totals");
const FORMAT_VERSION: u8 = 1;
/// Writes wait for one step, so it takes about a millisecond.
const DEVICES_A_STEP: usize = 2000;

#[derive(Clone, PartialEq, Eq)]
pub struct Count {
    pub totals: Totals,
    /// The last device that is counted, until all are.
    until: Option<String>,
}

impl Count {
    pub fn of(state: &State) -> Result<Self> {
        // Damaged totals are counted again.
        if let Some(Ok(count)) = state.register(TOTALS.text())?.map(|it| Self::decode(&it.value)) {
            return Ok(count);
        }
        let is_new = state.heads_after("", "", 1)?.is_empty();
        Ok(Self { totals: Totals::default(), until: (!is_new).then(String::new) })
    }

    /// Takes in a write to a device.
    pub fn replace(&mut self, device: &DeviceRef, old: Option<&StoredHead>, new: &[u8]) {
        if old.is_some_and(|old| old.version == LOST_VERSION) {
            // Nothing tells what it was counted as.
            *self = Self { totals: Totals::default(), until: Some(String::new()) };
        } else if self.covers(device) {
            self.totals.replace(old.map(|old| &*old.head), new);
        }
    }

    /// If not, a later step finds the device as it is then.
    fn covers(&self, device: &DeviceRef) -> bool {
        self.until.as_deref().is_none_or(|until| device.as_str() <= until)
    }

    /// For the writer alone, so that no write comes between the read and the new `until`.
    pub fn step(&mut self, state: &State) -> Result<()> {
        let Some(until) = &self.until else { return Ok(()) };
        let heads = state.heads_after(until, "", DEVICES_A_STEP)?;
        heads.iter().for_each(|(_, stored)| self.totals.replace(None, &stored.head));
        self.until = heads.get(DEVICES_A_STEP - 1).map(|(last, _)| last.as_str().into());
        Ok(())
    }

    pub fn into_census(self) -> Census {
        Census { is_exact: self.until.is_none(), totals: self.totals }
    }

    pub fn register(&self) -> Versioned {
        let mut bytes = vec![FORMAT_VERSION, self.until.is_some().into()];
        self.until.iter().for_each(|until| put_bytes(&mut bytes, until.as_bytes()));
        self.totals.encode(&mut bytes);
        Versioned::new(bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(bytes);
        reader.format_version(FORMAT_VERSION)?;
        let until = (reader.byte()? != 0).then(|| reader.text().map(String::from)).transpose()?;
        Ok(Self { until, totals: Totals::decode(reader.rest())? })
    }
}
