//! The HTTP API.

mod answer_size;
mod buffers;
#[cfg(target_os = "linux")]
mod claim_memory;
mod claims;
mod floods;
mod limits;
mod routes;
mod signatures;
mod synapse;
mod uploads;
