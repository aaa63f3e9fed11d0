//! Why the rules refuse a request.

use crate::{Algorithm, Limits};

/// A request that breaks a rule. Nothing of it is stored, and sending it again won't help.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// A user or device ID that Matrix doesn't allow.
    #[error("{0}")]
    InvalidId(String),
    /// JSON of the wrong shape.
    #[error("{0}")]
    Malformed(String),
    /// Something over a size limit.
    #[error("{0}")]
    TooLarge(String),
    /// A signature that is missing or wrong.
    #[error("The signature of {subject} {problem}")]
    BadSignature {
        /// The key ID, or `device_keys`.
        subject: String,
        /// What is wrong with it.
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
    /// The key cap.
    #[error(
        "The device would hold {count} {algorithm} one-time keys, \
         over the limit of {limit} (--max-keys-per-device)"
    )]
    TooManyKeys {
        /// The algorithm that is full.
        algorithm: Algorithm,
        /// How many there would be.
        count: usize,
        /// The cap.
        limit: u32,
    },
    /// The cap on algorithms.
    #[error("A device may use at most {} key algorithms at a time", Limits::ALGORITHMS)]
    TooManyAlgorithms,
}
