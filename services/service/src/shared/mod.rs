//! Small things that every job uses.

mod budget;
pub mod chunks;
mod error;
mod homeserver_error;
pub mod intake;
pub mod move_marks;
mod pace;
pub mod registers;

pub use self::{
    budget::{Budget, Reserved},
    error::{Error, MOVING, RETIRED, Result, note_damaged_device, skip_damaged},
    homeserver_error::HomeserverError,
    pace::{Pace, SlowReader},
    registers::Stored,
};

/// The time, in milliseconds since 1970.
pub fn now_ms() -> u64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}
