//! The key service over a real embedded store whose answers the test spoils.
#![allow(clippy::unwrap_used, clippy::panic)]

mod faults;
mod faulty_store;
mod group_commit;
mod mailbox;
mod small_cache;

const REGISTRATION: &str = "{as_token: a, hs_token: h, sender_localpart: bot, \
                            namespaces: {users: [{regex: '@', exclusive: true}]}}";
