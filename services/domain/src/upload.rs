//! One device's upload, parsed but not yet applied.

use crate::{DeviceKeys, DeviceRef, Key, Limits, PublicKey, Rejection};

#[derive(Clone, Debug, Default)]
pub struct Upload {
    pub device_keys: Option<DeviceKeys>,
    /// In the order in which they will be handed out.
    pub one_time_keys: Vec<Key>,
    /// At most one of each algorithm.
    pub fallback_keys: Vec<Key>,
    /// The key that the signatures were checked against. The record refuses the upload if the
    /// device's identity has changed since.
    pub checked_against: Option<PublicKey>,
    /// When it is stored, in milliseconds since 1970.
    pub at_ms: u64,
    pub device_keys_at_homeserver: bool,
    /// The homeserver was given those of the fallback keys that it lacked.
    pub fallback_keys_at_homeserver: bool,
    /// Whatever the homeserver lacks after this upload is to be given to it.
    pub forward: bool,
    /// The homeserver was just found to hold no one-time key of the device.
    pub is_taken_over: bool,
    adopted: bool,
    /// The one identity that adopted device keys may replace.
    outdated: Option<PublicKey>,
}

impl Upload {
    /// Parses each `(key ID, JSON)` pair, stopping at the first that breaks a limit.
    /// Device keys of `null` are absent ones.
    pub fn parse<'a>(
        device: &DeviceRef,
        device_keys: Option<&str>,
        one_time_keys: impl IntoIterator<Item = (&'a str, &'a str)>,
        fallback_keys: impl IntoIterator<Item = (&'a str, &'a str)>,
        limits: &Limits,
    ) -> Result<Self, Rejection> {
        let mut upload = Self {
            device_keys: device_keys
                .filter(|json| json.trim() != "null")
                .map(|json| DeviceKeys::parse(device, json, limits))
                .transpose()?,
            ..Self::default()
        };
        let most = Limits::ALGORITHMS * limits.keys_per_device as usize;
        for (key_id, json) in one_time_keys.into_iter().take(most + 1) {
            upload.one_time_keys.push(Key::parse(device, key_id, json, limits)?);
        }
        upload.check_key_cap(limits)?;
        for (key_id, json) in fallback_keys {
            let key = Key::parse(device, key_id, json, limits)?;
            // As in Synapse, the last of an algorithm wins.
            upload.fallback_keys.retain(|earlier| earlier.algorithm != key.algorithm);
            upload.fallback_keys.push(key);
            if upload.fallback_keys.len() > Limits::ALGORITHMS {
                return Err(Rejection::TooManyAlgorithms);
            }
        }
        Ok(upload)
    }

    /// Adds device keys that came from the homeserver. They may be out of date by the time of
    /// the write, so they replace no identity but the one that was found `outdated`.
    pub fn adopt(&mut self, device_keys: DeviceKeys, outdated: Option<PublicKey>) {
        (self.device_keys, self.device_keys_at_homeserver) = (Some(device_keys), true);
        (self.adopted, self.outdated) = (true, outdated);
    }

    /// Whether its device keys take the place of a stored identity that has this signing key.
    pub(crate) fn replaces(&self, stored: Option<PublicKey>) -> bool {
        !self.adopted || (self.outdated.is_some() && self.outdated == stored)
    }

    pub fn is_adopted(&self) -> bool {
        self.adopted
    }

    pub fn signed_keys(&self) -> impl Iterator<Item = &Key> {
        let keys = self.one_time_keys.iter().chain(&self.fallback_keys);
        keys.filter(|key| key.algorithm.is_signed_curve25519())
    }

    /// Refuses what no device could hold, before any signature is paid for.
    fn check_key_cap(&self, limits: &Limits) -> Result<(), Rejection> {
        let mut counts = std::collections::BTreeMap::new();
        for key in &self.one_time_keys {
            *counts.entry(&key.algorithm).or_insert(0) += 1;
        }
        if counts.len() > Limits::ALGORITHMS {
            return Err(Rejection::TooManyAlgorithms);
        }
        let limit = limits.keys_per_device;
        match counts.into_iter().find(|(_, count)| *count > limit as usize) {
            Some((algorithm, count)) => {
                Err(Rejection::TooManyKeys { algorithm: algorithm.clone(), count, limit })
            }
            None => Ok(()),
        }
    }
}
