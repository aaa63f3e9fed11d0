//! What an operator meets: starting, configuring, watching and stopping keywell.

mod backup;

mod commands;
mod configuration;
mod copies;
mod dashboard;
mod doctor;
mod drain;
mod erasure;
mod first_start;
mod inspection;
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
mod trace;
mod upgrade;
mod verdicts;
