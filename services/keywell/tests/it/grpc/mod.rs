//! The gRPC API, held to the comments in its proto.

mod claims;
mod devices;
mod discovery;
mod uploads;

use keywell_proto::v1;
use keywell_testkit::SIGNED_CURVE25519;

/// The counts of a device that has only `signed_curve25519` keys.
fn counts(one_time_keys: u32, unused_fallback: bool) -> v1::Counts {
    v1::Counts {
        one_time_keys: [(SIGNED_CURVE25519.into(), one_time_keys)].into(),
        unused_fallback_algorithms: Vec::from_iter(
            unused_fallback.then(|| SIGNED_CURVE25519.into()),
        ),
    }
}

fn malformed_device() -> v1::Device {
    v1::Device { user_id: "not a user ID".into(), device_id: "GHOST".into() }
}

fn error_code(error: &Option<v1::Error>) -> Option<v1::ErrorCode> {
    error.as_ref().map(v1::Error::code)
}
