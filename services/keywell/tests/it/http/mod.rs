//! The HTTP API.

mod claims;
mod limits;
mod routes;
mod signatures;
mod synapse;
mod uploads;
