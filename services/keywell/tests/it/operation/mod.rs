//! What an operator meets: starting, configuring, watching and stopping keywell.

mod backup;
mod browser;
mod commands;
mod configuration;
mod copies;
mod dashboard;
mod doctor;
mod drain;
mod first_start;
mod manual;
mod mistakes;
mod monitoring;
mod moving;
mod registrations;
mod rights;
mod rolling_restart;
mod rotation;
mod saved_files;
mod schema;
mod secured_cluster;
mod signals;
mod status;
mod status_page;
mod tls;
mod upgrade;
