//! The listeners.

pub mod admin;
mod held_sockets;
pub mod listener;
pub mod local;
pub mod peers;
pub mod readiness;
pub mod request_id;
pub mod rotation;
pub mod shutdown;
pub mod signing;
mod stall;
pub mod status;
mod status_page;
pub mod whitelist;
