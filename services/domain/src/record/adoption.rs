//! A device's one-time keys on their way from the homeserver, and back to it.

use foldhash::HashSet;

use super::{
    Record,
    contents::Contents,
    history::seconds_of,
    memory::{Known, MEMORY_LOST},
};
use crate::{DeviceKeys, FormatError, Key, Limits, format::head::FallbackState};

/// What one side gives the other of a device.
#[derive(Clone, Debug, Default)]
pub struct KeySet {
    pub device_keys: Option<DeviceKeys>,
    /// Oldest first.
    pub one_time_keys: Vec<Key>,
    pub fallback_keys: Vec<Key>,
}

impl Record {
    /// Takes in what was claimed from the homeserver, and says how many one-time keys it kept.
    /// `is_all` says that the homeserver has no more.
    ///
    /// A device that has been filled here keeps none. They are older than its own, so its owner may
    /// have dropped their private halves, or will with its next refills.
    pub fn take_over(
        &mut self,
        taken: &KeySet,
        is_all: bool,
        at_ms: u64,
        limits: &Limits,
    ) -> Result<u32, FormatError> {
        let is_new = !self.head.held || self.head.handed_back;
        if !self.head.held && taken.device_keys.is_none() && taken.one_time_keys.is_empty() {
            return Ok(0);
        }
        let (mut contents, mut kept) = (self.contents()?, 0);
        let device_keys = taken.device_keys.as_ref().filter(|_| is_new);
        if let Some(keys) = device_keys {
            contents.identify(keys, limits);
            contents.head.device_keys_at_homeserver = true;
        }
        if is_new {
            kept = contents.add_taken_keys(&taken.one_time_keys, limits);
            let state = FallbackState { used: false, at_homeserver: true, since_ms: at_ms };
            for key in &taken.fallback_keys {
                // Without room for its algorithm it stays the homeserver's alone.
                contents.set_fallback(key, state, limits).ok();
            }
        }
        (contents.head.held, contents.head.handed_back) = (true, false);
        contents.head.taken_over |= is_all;
        if is_new || contents.head != self.head {
            self.replace_contents(contents);
            self.has_news = true;
        }
        if let Some(keys) = device_keys {
            self.set_device_keys(Some(keys.json()));
        }
        Ok(kept)
    }

    /// Spends every one-time key, and returns those with the fallback keys that the homeserver lacks.
    pub fn hand_back(&mut self, at_ms: u64) -> Result<KeySet, FormatError> {
        let mut given = KeySet::default();
        if !self.head.held {
            return Ok(given);
        }
        let Contents { stock, tail, .. } = self.contents()?;
        for ((lane, stock), tail) in self.head.lanes.iter_mut().zip(stock.lanes).zip(tail.lanes) {
            let key = |bytes| Key { algorithm: lane.algorithm.clone(), bytes };
            given
                .one_time_keys
                .extend(stock.keys.unclaimed.into_iter().chain(tail.keys.unclaimed).map(key));
            let is_only_here = lane.fallback.is_some_and(|state| !state.at_homeserver);
            given.fallback_keys.extend(tail.fallback.filter(|_| is_only_here).map(key));
            (lane.stock.left, lane.tail.left) = (0, 0);
        }
        if !given.one_time_keys.is_empty() {
            self.claimed_seconds = Some(seconds_of(at_ms));
        } else if !self.head.handed_back {
            self.claimed_seconds = None;
        }
        (self.head.handed_back, self.head.taken_over, self.changed) = (true, false, true);
        Ok(given)
    }

    /// When a hand-back that has not ended spent one-time keys.
    pub fn handed_back_ms(&self) -> Option<u64> {
        let seconds = self.claimed_seconds.filter(|_| self.head.held && self.head.handed_back);
        seconds.map(|it| u64::from(it) * 1000)
    }

    /// Removes those that it holds or has spent, as from an upload that comes again.
    pub fn drop_known_keys(&self, keys: &mut Vec<Key>) -> Result<(), FormatError> {
        let values = self.contents()?.one_time_values();
        keys.retain(|key| !values.contains_key(&key.entry().fingerprint()));
        Ok(())
    }

    /// Deletes a device that was handed back, unless it has come again since.
    pub fn end_hand_back(&mut self, limits: &Limits) -> Result<bool, FormatError> {
        Ok(self.head.handed_back && self.delete(limits)?)
    }
}

impl Contents {
    /// Of a device that has no keys here. Returns how many it kept, which are the newest.
    fn add_taken_keys(&mut self, keys: &[Key], limits: &Limits) -> u32 {
        let (values, mut seen) = (self.one_time_values(), HashSet::default());
        if values.contains_key(&MEMORY_LOST) {
            return 0;
        }
        self.merge(limits);
        let mut kept = 0;
        for key in &keys[keys.len().saturating_sub(limits.keys_per_device as usize)..] {
            let value = key.entry().fingerprint();
            // What was handed back counts as spent, though no sender has had it.
            let is_unissued = values
                .get(&value)
                .is_none_or(|known| *known == Known::Spent && self.head.handed_back);
            if is_unissued
                && !self.knows_as_fallback(value)
                && seen.insert(value)
                && let Ok(lane) = self.lane(&key.algorithm)
            {
                self.stock.lanes[lane].remembered.retain(|other| *other != value);
                self.stock.lanes[lane].keys.unclaimed.push(key.bytes.clone());
                kept += 1;
            }
        }
        if self.check_size().is_err() {
            self.drop_unclaimed_keys(limits);
            return 0;
        }
        kept
    }
}
