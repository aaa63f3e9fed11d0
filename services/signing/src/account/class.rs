//! What is known of a key.

use keywell_proto::v1::KeyClass;
use serde::{Deserialize, Serialize};

use super::Revision;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    #[default]
    Unknown,
    Unverified,
    Verified(String),
    Erased,
}

impl Class {
    /// Each text of the proposal lacks one class.
    pub fn code(&self, revision: Revision) -> i32 {
        i32::from(match (self, revision) {
            (Self::Verified(_), _) => KeyClass::Verified,
            (Self::Unknown, Revision::Original) => KeyClass::Unknown,
            (Self::Erased, Revision::January2026) => KeyClass::Erased,
            _ => KeyClass::Unverified,
        })
    }

    /// A class gives way only to a later one.
    pub fn stage(&self) -> u8 {
        match self {
            Self::Unknown => 0,
            Self::Unverified => 1,
            Self::Verified(_) => 2,
            Self::Erased => 3,
        }
    }
}
