//! The listeners.

pub mod admin;
pub mod listener;
pub mod readiness;
mod stall;
pub mod tls;
