//! What the homeserver still lacks of a device: its device keys, or an unused fallback key.

use super::{Record, contents::Contents};
use crate::{DeviceKeys, FormatError, Key, Upload};

/// The keys that one attempt gives to the homeserver.
#[derive(Clone, Debug, Default)]
pub struct Parcel {
    pub device_keys: Option<DeviceKeys>,
    /// At most one of each algorithm.
    pub fallback_keys: Vec<Key>,
    /// When the homeserver took them, in milliseconds since 1970.
    pub at_ms: u64,
}

impl Record {
    pub fn is_forwarding(&self) -> bool {
        self.head.forwarding
    }

    /// The current, unused fallback keys that the homeserver lacks.
    pub fn unshared_fallback_keys(&self) -> Result<Vec<Key>, FormatError> {
        let lanes = self.head.lanes.iter().zip(self.contents()?.tail.lanes);
        let unshared =
            lanes.filter(|(lane, _)| lane.fallback.is_some_and(|state| state.is_to_share()));
        let keys = unshared.filter_map(|(lane, stored)| {
            Some(Key { algorithm: lane.algorithm.clone(), bytes: stored.fallback? })
        });
        Ok(keys.collect())
    }

    /// Those of them that an applied upload has.
    pub fn fallback_keys_to_share(&self, upload: &Upload) -> Result<Vec<Key>, FormatError> {
        let mut keys = self.unshared_fallback_keys()?;
        keys.retain(|key| {
            upload.fallback_keys.iter().any(|sent| {
                sent.algorithm == key.algorithm
                    && sent.entry().fingerprint() == key.entry().fingerprint()
            })
        });
        Ok(keys)
    }

    /// Marks the device as waiting, if the homeserver lacks anything of it.
    pub fn request_forwarding(&mut self) -> Result<(), FormatError> {
        let contents = self.contents()?;
        self.settle_forwarding(contents);
        Ok(())
    }

    /// Before keywell creates the device at the homeserver.
    pub fn note_creation(&mut self) {
        self.changed |= self.head.held && !self.head.created_at_homeserver;
        self.head.created_at_homeserver = self.head.held;
    }

    /// Notes that the homeserver took `parcel`. A key that was replaced meanwhile may have
    /// overwritten its successor there, so the successor waits again.
    pub fn note_forwarded(&mut self, parcel: &Parcel) -> Result<(), FormatError> {
        if !self.head.held {
            return Ok(());
        }
        let mut contents = self.contents()?;
        if let Some(keys) = &parcel.device_keys {
            contents.head.device_keys_at_homeserver = contents.tail.identity == Some(keys.identity);
        }
        for key in &parcel.fallback_keys {
            if let Some(lane) = contents.find_lane(&key.algorithm)
                && let Some(state) = &mut contents.head.lanes[lane].fallback
                && !state.used
            {
                let current = contents.tail.lanes[lane].fallback_value();
                state.at_homeserver = current == Some(key.entry().fingerprint());
                state.since_ms = parcel.at_ms;
            }
        }
        self.settle_forwarding(contents);
        Ok(())
    }

    fn settle_forwarding(&mut self, mut contents: Contents) {
        contents.head.forwarding = contents.head.held && contents.has_unshared_keys();
        if contents.head != self.head {
            // With the tail, so that a purge in progress sees more than a claim.
            self.replace_contents(contents);
        }
    }
}

impl Contents {
    pub fn has_unshared_keys(&self) -> bool {
        // A deletion keeps the identity's fingerprint, but not its digest.
        let has_device_keys = self.tail.identity.is_some_and(|identity| identity.json_digest != 0);
        (has_device_keys && !self.head.device_keys_at_homeserver)
            || self.head.has_unshared_fallback_key()
    }
}
