//! Why the rules refuse a request.

use crate::{Algorithm, Limits};

/// A request that breaks a rule. Nothing of it is stored, and sending it again won't help.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("{0}")]
    InvalidId(String),
    #[error("{0}")]
    NotJson(String),
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("The signature of {subject} {problem}")]
    BadSignature {
        /// The key ID, or `device_keys`.
        subject: String,
        problem: &'static str,
    },
    /// Signed keys with nothing to check them against.
    #[error(
        "This device's ed25519 key is unknown, so its signed keys can't be checked: \
         upload device_keys with them or before them"
    )]
    UnknownIdentity,
    /// Clients match on the start of this text, which is Synapse's.
    #[error(
        "One time key {0} already exists with another value. If the device has lost its keys, \
         the operator can drop the stored ones with `keywell device reset USER DEVICE`"
    )]
    KeyConflict(String),
    #[error(
        "The device would hold {count} {algorithm} one-time keys, \
         over the limit of {limit} (--max-keys-per-device)"
    )]
    TooManyKeys { algorithm: Algorithm, count: usize, limit: u32 },
    #[error("A device may use at most {} key algorithms at a time", Limits::ALGORITHMS)]
    TooManyAlgorithms,
}
