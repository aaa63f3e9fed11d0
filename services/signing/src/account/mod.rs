//! Account keys (MSC4243).

mod class;
mod classes;
mod entry;
mod erasure;
mod grpc;
mod id;
mod names;
mod own;
mod put_back;
mod query;
mod resolve;
mod retry;
mod revision;
mod rewrite;
mod sign;
mod user_erasure;
pub mod verify;

pub use self::{revision::Revision, user_erasure::StoredAccountKeys};
use crate::event::Version;

/// `org.matrix.12.4243`.
const VERSION: Version = Version { create_event_names_the_room: true, send_key_type: None };
