//! What stands for registers that a disk has lost.

use std::collections::BTreeSet;

use bytes::Bytes;
use keywell_domain::{LOST, Version};

use super::raw::Versioned;

/// That of a lost record or register, so that a conditional write can replace it.
pub(crate) const LOST_VERSION: Version = Version([0xff; 16]);
const FORMAT_VERSION: u8 = 1;

impl Versioned {
    /// No decoder accepts it.
    pub(crate) const LOST: Self =
        Self { version: LOST_VERSION, value: Bytes::from_static(&[LOST]) };

    pub fn is_lost(&self) -> bool {
        self.version == LOST_VERSION
    }
}

/// The first and last name of each range in which a missing register reads as lost.
#[derive(Clone, Debug, Default)]
pub struct LostRegisters(pub BTreeSet<[String; 2]>);

impl LostRegisters {
    /// Holds them. Removing it accepts the loss.
    pub const REGISTER: &str = "lost-registers";

    /// If it is damaged itself, any register may be lost.
    pub fn decode(bytes: &[u8]) -> Self {
        let ranges = bytes.strip_prefix(&[FORMAT_VERSION]).map(serde_json::from_slice);
        let everything = || [[String::new(), char::MAX.into()]].into();
        Self(ranges.and_then(Result::ok).unwrap_or_else(everything))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        [&[FORMAT_VERSION], serde_json::json!(self.0).to_string().as_bytes()].concat()
    }

    pub(crate) fn covers(&self, name: &str) -> bool {
        self.0.iter().any(|[first, last]| (first.as_str()..=last.as_str()).contains(&name))
    }
}
