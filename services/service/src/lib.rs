//! What both transports call. Each job has a module, and depends only on those above it:
//!
//! - `shared`: errors, registers, and bounds on memory and slowness.

//! - `keys`: runs the domain's rules against a store.
//! - `feed`: tells readers which counts changed.
//! - `messages`: holds to-device messages for workers.
//! - `relay`: stores the homeserver's transactions, and delivers them to the bridge.

mod feed;
mod keys;
mod messages;
pub mod moving;

mod relay;
mod shared;

pub use keywell_registration::{
    Ownership, Registration, RegistrationError, RegistrationOptions, Token, bearer,
};
pub use keywell_store::LogsReport;

#[doc(hidden)]
pub use self::relay::split as split_transaction;
pub use self::{
    feed::{Cursor, Feed, FeedBatch, Reminders, ResyncProgress, Shard},
    keys::{
        BackfillPage, ClaimCounts, DevicePage, EmptyDevices, Forwarding, Homeserver, KeyService,
        ListedDevice, Reset, Settings, Uploader, binding_and_epoch, check_binding, check_copy,
        check_witness, confirm_latest_copy, raise_epoch, rebind, retire, settle, stored_epoch,
    },
    messages::{Answer, Mailbox, MailboxSettings, MailboxSummary, Receiver, Worker, WorkerError},
    relay::{
        AsideLimits, Backlog, Bridge, CountFields, Relay, RelayControl, RelaySettings,
        SetAsideItem, SetAsidePage, Undelivered, WaitingTransaction,
    },
    shared::{
        Budget, Error, HomeserverError, Pace, Reserved, Result, SlowReader, Stored, now_ms,
        skip_damaged,
    },
};
