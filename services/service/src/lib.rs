//! The key service: runs the domain's rules against a store, for both transports.

mod epoch;
mod error;
mod executor;
mod feed;
mod keys;
mod registers;
mod registration;
mod relay;
mod telemetry;
pub mod text_file;
mod token;
mod uploads;

pub use self::{
    epoch::stored_epoch,
    error::{Error, Result},
    feed::{Cursor, Feed, FeedBatch, ResyncProgress, Shard},
    keys::{DevicePage, KeyService, ListedDevice, Settings},
    registration::{Ownership, Registration, RegistrationError},
    relay::{Backlog, Bridge, CountFields, Relay, RelaySettings, Undelivered, WaitingTransaction},
    token::{Token, bearer},
};
