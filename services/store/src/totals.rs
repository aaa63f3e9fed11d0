//! How many devices and keys a store holds, kept up with each write.

use std::collections::BTreeMap;

use keywell_domain::{FormatError, Head, Reader, put_varint};
use serde::{Deserialize, Serialize};

/// Devices with more `signed_curve25519` keys count as having this many, which bounds the kinds.
const MOST_SIGNED: u32 = 1000;
const IS_EMPTY: u8 = 1;
const HAS_FALLBACK: u8 = 2;
const IS_TAKEN_OVER: u8 = 4;

/// Devices that are alike: their restore epoch, their `signed_curve25519` keys and their flags.
type Kind = (u64, u32, u8);

/// The devices and keys of each kind, or a change in those. Nothing in it depends on a setting.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<u8>", try_from = "Vec<u8>")]
pub struct Totals(BTreeMap<Kind, (i64, i64)>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// Without those that were deleted.
    pub devices: u64,
    pub one_time_keys: u64,
    pub empty_devices: u64,
    /// Those of them that have a fallback key.
    pub fallback_devices: u64,
    /// Devices with fewer `signed_curve25519` keys than was asked about.
    pub low_devices: u64,
    pub devices_without_fallback: u64,
    /// The homeserver is known to hold none of their one-time keys.
    pub adopted_devices: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Census {
    /// Of the devices that are counted.
    pub totals: Totals,
    /// Whether that is all of them.
    pub is_exact: bool,
}

impl Totals {
    /// Counts `new` in the place of `old`. A damaged head counts as nothing.
    pub fn replace(&mut self, old: Option<&[u8]>, new: &[u8]) {
        for (head, sign) in old.map(|old| (old, -1)).into_iter().chain([(new, 1)]) {
            if let Some(head) = Head::decode(head).ok().filter(Head::is_held) {
                let (signed, keys) = head.stored_keys();
                let has_fallback = head.fallback_keys().next().is_some();
                let flags = u8::from(keys == 0) * IS_EMPTY
                    + u8::from(has_fallback) * HAS_FALLBACK
                    + u8::from(head.is_taken_over(0)) * IS_TAKEN_OVER;
                let kind = (head.epoch(), signed.min(MOST_SIGNED), flags);
                self.add_to(kind, (sign, sign * i64::from(keys)));
            }
        }
    }

    /// Adds a change, or another part of the store.
    pub fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|(kind, sums)| self.add_to(*kind, *sums));
    }

    fn add_to(&mut self, kind: Kind, (devices, keys): (i64, i64)) {
        let sums = self.0.entry(kind).or_default();
        *sums = (sums.0.wrapping_add(devices), sums.1.wrapping_add(keys));
        if *sums == (0, 0) {
            self.0.remove(&kind);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Under a restore epoch, which voids the keys of lower ones. Low is under `low_threshold`.
    pub fn holdings(&self, restore_epoch: u64, low_threshold: u32) -> Holdings {
        // One kind alone may be below zero, after a replica of another release has counted by other flags.
        let sum = |pick: &dyn Fn(bool, u32, u8, (i64, i64)) -> Option<i64>| {
            let kinds = self.0.iter().filter_map(|(&(epoch, signed, flags), sums)| {
                pick(epoch < restore_epoch, signed, flags, *sums)
            });
            kinds.fold(0, i64::saturating_add).max(0).unsigned_abs()
        };
        let devices = |holds: &dyn Fn(bool, u32, u8) -> bool| {
            sum(&|is_void, signed, flags, sums| holds(is_void, signed, flags).then_some(sums.0))
        };
        let is_empty = |is_void: bool, flags: u8| is_void || flags & IS_EMPTY != 0;
        Holdings {
            devices: devices(&|_, _, _| true),
            one_time_keys: sum(&|is_void, _, _, sums| (!is_void).then_some(sums.1)),
            empty_devices: devices(&|is_void, _, flags| is_empty(is_void, flags)),
            fallback_devices: devices(&|is_void, _, flags| {
                is_empty(is_void, flags) && flags & HAS_FALLBACK != 0
            }),
            low_devices: devices(&|is_void, signed, _| {
                (if is_void { 0 } else { signed }) < low_threshold
            }),
            devices_without_fallback: devices(&|_, _, flags| flags & HAS_FALLBACK == 0),
            adopted_devices: devices(&|is_void, _, flags| !is_void && flags & IS_TAKEN_OVER != 0),
        }
    }

    /// With no version, for each kind: its three numbers, then devices and keys in zigzag form.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let zigzag = |number: i64| (number << 1 ^ number >> 63).cast_unsigned();
        for (&(epoch, signed, flags), &(devices, keys)) in &self.0 {
            for number in [epoch, signed.into(), flags.into(), zigzag(devices), zigzag(keys)] {
                put_varint(out, number);
            }
        }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let signed = |zigzag: u64| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed();
        let (mut reader, mut totals) = (Reader::new(bytes), Self::default());
        while !reader.rest().is_empty() {
            let kind = (reader.varint()?, reader.number()?, reader.byte()?);
            totals.add_to(kind, (signed(reader.varint()?), signed(reader.varint()?)));
        }
        Ok(totals)
    }
}

impl From<Totals> for Vec<u8> {
    fn from(totals: Totals) -> Self {
        let mut bytes = Self::new();
        totals.encode(&mut bytes);
        bytes
    }
}

impl TryFrom<Vec<u8>> for Totals {
    type Error = FormatError;

    fn try_from(bytes: Vec<u8>) -> Result<Self, FormatError> {
        Self::decode(&bytes)
    }
}
