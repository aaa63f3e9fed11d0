//! One file for each subcommand.

pub mod doctor;
pub mod migrate;
pub mod resync;
pub mod serve;
pub mod transactions;
