//! Registers: small named values, each replaced on the condition that its version still stands.

mod lost;
mod raw;
mod typed;

pub(crate) use self::lost::LOST_VERSION;
pub use self::{lost::LostRegisters, raw::*, typed::*};
