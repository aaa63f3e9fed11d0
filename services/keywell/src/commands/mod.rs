//! One file for each subcommand.

pub mod migrate;
pub mod serve;
