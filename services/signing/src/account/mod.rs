//! Account keys (MSC4243).

mod classes;
mod grpc;
mod id;
mod own;
mod retry;
mod rewrite;
mod sign;
pub mod verify;

use ruma_common::room_version_rules::RoomVersionRules;

pub use self::own::QUERY_PATHS;
use crate::event::Version;

/// `org.matrix.12.4243`.
const VERSION: Version = Version { rules: &RoomVersionRules::V12, send_key_type: None };
