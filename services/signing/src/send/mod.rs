//! Send keys (MSC4047).

mod facts;
mod grpc;
mod held;
pub mod judge;
mod payload;
mod pdu;
mod rules;

use crate::event::Version;

/// The rule that an event breaks, and how.
type Breach = (&'static str, String);
/// In the place of a rule, when the event can't be judged by what the request has.
const CONTEXT: &str = "context";

/// One name counts in a room, since its power levels guard only that one.
fn version(stable_names: bool) -> Version {
    let name = if stable_names { "m.room.send_key" } else { "org.matrix.msc4047.send_key" };
    Version { create_event_names_the_room: false, send_key_type: Some(name) }
}
