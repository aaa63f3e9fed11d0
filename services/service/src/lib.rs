//! The key service: runs the domain's rules against a store, for both transports.

mod answer_room;
mod binding;
mod budget;
mod conflicts;
mod epoch;
mod error;
mod executor;
mod fallback_reports;
mod feed;
mod forwarding;
mod homeserver;
mod identity;
mod keys;
mod pace;
mod purge;
mod registers;
mod registration;
mod relay;
mod telemetry;
mod token;
mod uploads;

#[doc(hidden)]
pub use self::relay::split as split_transaction;
pub use self::{
    binding::{check_binding, rebind},
    budget::{Budget, Reserved},
    epoch::{raise_epoch, retire, stored_epoch},
    error::{Error, Result},
    feed::{Cursor, Feed, FeedBatch, Reminders, ResyncProgress, Shard},
    forwarding::{BackfillPage, Forwarding},
    homeserver::{Homeserver, HomeserverError},
    keys::{DevicePage, KeyService, ListedDevice, Settings},
    pace::{Pace, SlowReader},
    registers::Stored,
    registration::{Ownership, Registration, RegistrationError, RegistrationOptions},
    relay::{
        AsideLimits, Backlog, Bridge, CountFields, Relay, RelaySettings, SetAsideItem,
        SetAsidePage, Undelivered, WaitingTransaction,
    },
    token::{Token, bearer},
    uploads::Uploader,
};

/// The time, in milliseconds since 1970.
pub fn now_ms() -> u64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}
