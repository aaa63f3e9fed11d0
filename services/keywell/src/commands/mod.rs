//! One file for each subcommand.

pub mod backup;
pub mod doctor;
pub mod migrate;
pub mod restore;
pub mod resync;
pub mod serve;
pub mod transactions;
