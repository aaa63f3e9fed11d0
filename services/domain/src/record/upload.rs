//! Storing keys.

use foldhash::{HashMap, HashMapExt};

use super::{
    Record,
    contents::Contents,
    history::seconds_of,
    memory::{Known, MEMORY_LOST},
};
use crate::{
    Counts, DeviceKeys, FormatError, Key, Limits, Rejection, Upload,
    format::{entry::StoredKey, head::FallbackState, tail::Fate},
    signature::WRONG,
};

/// Fourteen packed keys. A longer tail makes each top-up dearer; a shorter one rewrites the stock
/// more often.
const MAX_TAIL_KEY_BYTES: usize = 1500;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uploaded {
    pub counts: Counts,
    pub stored: u32,
    /// One-time keys that were not stored because they had been spent, or were fallback keys.
    pub already_spent: u32,
    pub is_forwarding: bool,
}

impl Record {
    /// Stores an upload, all or nothing. The outer error means that the record is damaged.
    pub fn upload(
        &mut self,
        upload: &Upload,
        limits: &Limits,
    ) -> Result<Result<Uploaded, Rejection>, FormatError> {
        let contents = self.contents()?;
        Ok(self.upload_into(contents, upload, limits))
    }

    fn upload_into(
        &mut self,
        mut contents: Contents,
        upload: &Upload,
        limits: &Limits,
    ) -> Result<Uploaded, Rejection> {
        let stored_identity = contents.tail.identity.filter(|_| contents.head.held);
        let is_taken = stored_identity.is_none_or(|it| upload.replaces(it.signing_key));
        let device_keys = upload.device_keys.as_ref().filter(|_| is_taken);
        let identity = |contents: &Contents| contents.tail.identity.map(|it| it.fingerprint);
        let (before, seconds) =
            (identity(&contents), Some(seconds_of(upload.at_ms)).filter(|it| *it > 0));
        let new_device_keys = device_keys.filter(|keys| contents.identify(keys, limits));
        contents.tail.times.uploaded = seconds;
        if before.is_some() && before != identity(&contents) {
            contents.tail.times.renewed = seconds;
        }
        if new_device_keys.is_some() || (device_keys.is_some() && upload.device_keys_at_homeserver)
        {
            contents.head.device_keys_at_homeserver = upload.device_keys_at_homeserver;
        }
        let signing_key = contents.tail.identity.and_then(|identity| identity.signing_key);
        if upload.checked_against.is_some() && upload.checked_against != signing_key {
            let subject = upload.signed_keys().next().map(Key::id).unwrap_or_default();
            return Err(Rejection::BadSignature { subject, problem: WRONG });
        }
        let (stored, already_spent) = contents.add_one_time_keys(&upload.one_time_keys, limits)?;
        // The bridge takes burnt keys for stored ones, until it hears the count.
        let has_burnt = contents.stock_changed && already_spent > 0;
        let mut changed = stored > 0
            || has_burnt
            || new_device_keys.is_some()
            || contents.head.device_keys_at_homeserver != self.head.device_keys_at_homeserver;
        let state = FallbackState {
            used: false,
            at_homeserver: upload.fallback_keys_at_homeserver,
            since_ms: upload.at_ms,
        };
        for key in &upload.fallback_keys {
            changed |= contents.set_fallback(key, state, limits)?;
        }
        contents.head.forwarding =
            (upload.forward || self.head.forwarding) && contents.has_unshared_keys();
        changed |= contents.head.forwarding != self.head.forwarding;

        if changed {
            (contents.head.held, contents.head.handed_back) = (true, false);
            contents.head.taken_over |= upload.is_taken_over;
            if contents.tail.key_bytes() > MAX_TAIL_KEY_BYTES {
                contents.merge(limits);
                contents.check_size()?;
            }
            self.replace_contents(contents);
            self.has_news |= has_burnt;
        }
        if let Some(keys) = new_device_keys {
            self.set_device_keys(Some(keys.json()));
        }
        let counts = self.counts().unwrap_or_default();
        Ok(Uploaded { counts, stored, already_spent, is_forwarding: self.head.forwarding })
    }
}

impl Contents {
    /// Takes on an identity, and says whether the device keys differ from the stored ones.
    pub(super) fn identify(&mut self, keys: &DeviceKeys, limits: &Limits) -> bool {
        let old = self.tail.identity.replace(keys.identity);
        if old.is_some_and(|old| old.fingerprint != keys.identity.fingerprint) {
            self.drop_all_keys(limits);
        }
        old != Some(keys.identity)
    }

    /// Returns how many keys were new, and how many had been spent.
    fn add_one_time_keys(
        &mut self,
        keys: &[Key],
        limits: &Limits,
    ) -> Result<(u32, u32), Rejection> {
        let mut values = self.one_time_values();
        let mut ids = HashMap::with_capacity(values.len().min(64) + keys.len());
        let lanes = self.head.lanes.iter().zip(&self.stock.lanes).zip(&self.tail.lanes);
        for ((lane, stock), tail) in lanes {
            for entry in stock.keys.unclaimed.iter().chain(&tail.keys.unclaimed) {
                let entry = StoredKey::trusted(entry);
                ids.insert((&lane.algorithm, entry.id()), entry.fingerprint());
            }
        }

        let (mut fresh, mut already_spent) = (Vec::new(), 0);
        for key in keys {
            let (id, value) = ((&key.algorithm, key.entry().id()), key.entry().fingerprint());
            match values.get(&value) {
                Some(Known::Spent) => already_spent += 1,
                _ if self.knows_as_fallback(value) => already_spent += 1,
                _ if ids.get(&id).is_some_and(|held| *held != value) => {
                    return Err(Rejection::KeyConflict(key.id()));
                }
                // Under a second ID it would be issued twice.
                Some(Known::Unclaimed) => {}
                None => {
                    values.insert(value, Known::Unclaimed);
                    ids.insert(id, value);
                    fresh.push(key);
                }
            }
        }

        if !fresh.is_empty() && values.contains_key(&MEMORY_LOST) {
            self.burn(fresh.iter().map(|key| key.entry().fingerprint()));
            return Ok((0, already_spent + fresh.len() as u32));
        }
        for key in &fresh {
            let lane = self.lane(&key.algorithm)?;
            self.tail.lanes[lane].keys.unclaimed.push(key.bytes.clone());
        }
        for key in &fresh {
            let count = self.find_lane(&key.algorithm).map_or(0, |lane| self.unclaimed(lane));
            let limit = limits.keys_per_device;
            if count > limit as usize {
                return Err(Rejection::TooManyKeys {
                    algorithm: key.algorithm.clone(),
                    count,
                    limit,
                });
            }
        }
        Ok((fresh.len() as u32, already_spent))
    }

    /// Says whether anything changed. A key that was seen before never clears the mark of use.
    pub(super) fn set_fallback(
        &mut self,
        key: &Key,
        state: FallbackState,
        limits: &Limits,
    ) -> Result<bool, Rejection> {
        let value = key.entry().fingerprint();
        if let Some(lane) = self.find_lane(&key.algorithm)
            && self.tail.lanes[lane].fallback_value() == Some(value)
        {
            let held = self.head.lanes[lane].fallback.as_mut();
            let newly_shared = held.filter(|held| state.at_homeserver && held.is_to_share());
            return Ok(newly_shared.map(|held| *held = state).is_some());
        }
        let fate = self.fate_of_fallback(value);
        if fate == Some(Fate::Replaced) || self.one_time_values().contains_key(&value) {
            return Ok(false);
        }
        let lane = self.lane(&key.algorithm)?;
        self.retire_fallback(lane, Fate::Replaced, limits);
        self.tail.lanes[lane].fallback = Some(key.bytes.clone());
        let used = fate == Some(Fate::DroppedAfterUse);
        self.head.lanes[lane].fallback =
            Some(FallbackState { used, at_homeserver: state.at_homeserver && !used, ..state });
        Ok(true)
    }

    pub(super) fn check_size(&self) -> Result<(), Rejection> {
        let bytes: usize = self.stock.lanes.iter().map(|lane| lane.keys.bytes()).sum();
        if bytes <= Limits::DEVICE_BYTES {
            return Ok(());
        }
        Err(Rejection::TooLarge(format!(
            "The device's keys would take {bytes} bytes, over the limit of {}",
            Limits::DEVICE_BYTES
        )))
    }
}
