//! The name of a key algorithm.

use std::{fmt, sync::Arc};

/// The part of a key ID before its colon.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Algorithm(Option<Arc<str>>);

impl Algorithm {
    /// The algorithm of Olm, and of nearly every key: it costs no allocation and one stored byte.
    pub const SIGNED_CURVE25519: Self = Self(None);
    const SIGNED_CURVE25519_NAME: &str = "signed_curve25519";

    pub fn new(name: &str) -> Self {
        Self((name != Self::SIGNED_CURVE25519_NAME).then(|| name.into()))
    }

    pub fn as_str(&self) -> &str {
        self.0.as_deref().unwrap_or(Self::SIGNED_CURVE25519_NAME)
    }

    #[inline]
    pub fn is_signed_curve25519(&self) -> bool {
        self.0.is_none()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}
