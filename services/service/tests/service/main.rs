//! The key service over a real embedded store whose answers the test spoils.
#![allow(clippy::unwrap_used, clippy::panic)]

mod faults;
mod faulty_store;
