//! Send keys (MSC4047).

mod grpc;
mod held;
pub mod judge;
mod pdu;
mod third_party;

use ruma_common::room_version_rules::RoomVersionRules;

use crate::event::Version;

/// The rule that an event breaks, and how.
type Breach = (&'static str, String);

/// One name counts in a room, since its power levels guard only that one.
fn version(stable_names: bool) -> Version {
    let name = if stable_names { "m.room.send_key" } else { "org.matrix.msc4047.send_key" };
    Version { rules: &RoomVersionRules::V11, send_key_type: Some(name) }
}
