//! What an operator meets: starting, configuring, watching and stopping keywell.

mod backup;
mod configuration;
mod drain;
mod first_start;
mod monitoring;
mod saved_files;
mod schema;
mod secured_cluster;
