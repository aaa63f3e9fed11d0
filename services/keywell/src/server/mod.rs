//! The listeners.

pub mod admin;
pub mod listener;
pub mod readiness;
pub mod shutdown;
mod stall;
