//! One file for each subcommand.

pub mod adopt;
pub mod backup;
pub mod config;
pub mod confirm;
pub mod device;
mod device_inspect;
mod device_list;
pub mod doctor;
mod drained;
pub mod forward;
pub mod leave;
pub mod migrate;
mod move_store;
mod moved;
pub mod ready;
pub mod rebind;
pub mod repair;
pub mod restore;
pub mod resync;
pub mod retire_keyspace;
pub mod retire_master_keys;
pub mod serve;
mod set_aside;
pub mod status;
pub mod trace;
pub mod transactions;
pub mod user;
