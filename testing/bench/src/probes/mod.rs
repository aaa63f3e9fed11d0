//! Loads and bare loops that `keywell-loadtest` doesn't make. Each checks what it gets back.

pub mod drain;
mod homeserver;
pub mod messages;
pub mod relay;
pub mod top_up;
pub mod verify;
pub mod watch;
