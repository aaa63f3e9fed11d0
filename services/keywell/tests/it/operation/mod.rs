//! What an operator meets: starting, configuring, watching and stopping keywell.

mod configuration;
mod drain;
mod first_start;
mod monitoring;
mod schema;
mod secured_cluster;
