//! The HTTP API.

mod answer_size;
mod buffers;
mod claims;
mod floods;
mod limits;
mod routes;
mod signatures;
mod synapse;
mod uploads;
