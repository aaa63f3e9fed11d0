//! Dropping a device's keys.

use super::Record;
use crate::{FormatError, Limits};

impl Record {
    /// Drops the unclaimed one-time keys, and says how many there were.
    pub fn reset_keys(&mut self, limits: &Limits) -> Result<u32, FormatError> {
        let dropped =
            self.head.lanes.iter().fold(0u32, |sum, lane| sum.saturating_add(lane.left()));
        if dropped > 0 {
            let mut contents = self.contents()?;
            contents.drop_unclaimed_keys(limits);
            self.replace_contents(contents);
        }
        Ok(dropped)
    }

    /// Drops every key, and says whether the device was held.
    ///
    /// The marker keeps fingerprints, so that an upload retried after the deletion can't bring a
    /// spent key back.
    pub fn delete(&mut self, limits: &Limits) -> Result<bool, FormatError> {
        if !self.head.held {
            return Ok(false);
        }
        let mut contents = self.contents()?;
        contents.drop_all_keys(limits);
        (contents.head.held, contents.head.device_keys_at_homeserver) = (false, false);
        (contents.head.forwarding, contents.head.taken_over) = (false, false);
        contents.head.created_at_homeserver = false;
        if let Some(identity) = &mut contents.tail.identity {
            (identity.signing_key, identity.json_digest) = (None, 0);
        }
        self.replace_contents(contents);
        self.set_device_keys(None);
        Ok(true)
    }
}
