//! keywell's two stores, behind a trait for each job. A store knows no rule about keys.

mod cache;
mod changes;
mod devices;
pub mod embedded;
mod error;

mod pacing;
mod queues;
mod registers;
mod ring;
pub mod scylla;
pub mod series;
pub mod sharded;
mod totals;
pub mod upgrade;
mod upkeep;

pub(crate) use self::error::Context;
pub use self::{
    changes::*, devices::*, error::*, pacing::*, queues::*, registers::*, totals::*, upkeep::*,
};

/// No device's joined name, register's name or page's `next` is longer, whatever the limits are.
pub const MAX_KEY_BYTES: usize = 16 << 10;

/// Every job of one store. `tests/conformance` holds both stores to them.
pub trait Store: Devices + Changes + Registers + Queues + Upkeep {}

impl<T: Devices + Changes + Registers + Queues + Upkeep> Store for T {}

/// The registers that the stores keep for themselves, and that a move may meet.
pub fn register_names() -> Vec<Name> {
    vec![embedded::TOTALS]
}
