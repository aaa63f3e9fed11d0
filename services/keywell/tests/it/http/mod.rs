//! The HTTP API.

mod claims;
mod floods;
mod limits;
mod routes;
mod signatures;
mod synapse;
mod uploads;
