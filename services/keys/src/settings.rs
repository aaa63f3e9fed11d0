//! How the service behaves.

use std::time::Duration;

use keywell_domain::Limits;

/// Each field is a flag of `keywell serve`.
#[derive(Clone, Debug)]
pub struct Settings {
    pub limits: Limits,
    pub restore_epoch: u64,
    pub verify_signatures: bool,
    /// Give the homeserver the devices that it doesn't hold yet, unless an upload says otherwise.
    pub forward_devices: bool,
    /// A request gets the answers that are ready by then, and failures for the rest.
    pub request_timeout: Duration,
    pub max_pending_operations: u32,
    pub low_key_threshold: u32,
}

impl Settings {
    pub const DEFAULT: Self = Self {
        limits: Limits::DEFAULT,
        restore_epoch: 0,
        verify_signatures: true,
        forward_devices: true,
        // Synapse waits for 60 s.
        request_timeout: Duration::from_secs(30),
        max_pending_operations: 50_000,

        // What every bridge SDK tops up to.
        low_key_threshold: 50,
    };
}
