//! A secret that requests present.

use secrecy::{ExposeSecret, SecretString};
use subtle::ConstantTimeEq;

/// Never printed, and compared only in constant time.
#[derive(Clone, Debug)]
pub struct Token(SecretString);

impl Token {
    /// Fails, with the reason, if `text` couldn't travel in an `Authorization` header.
    pub fn new(text: &str) -> Result<Self, &'static str> {
        if text.is_empty() {
            return Err("is empty");
        }
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("may hold only visible ASCII characters, without spaces");
        }
        Ok(Self(text.into()))
    }

    /// The value of an `Authorization` header that presents it.
    pub fn expose_as_bearer(&self) -> String {
        format!("Bearer {}", self.0.expose_secret())
    }

    /// One that nobody knows.
    pub fn random() -> Self {
        Self(format!("{:032x}", rand::random::<u128>()).into())
    }

    /// `text` without this token, for a peer's error that quotes it back.
    pub fn redact(&self, text: &str) -> String {
        text.replace(self.0.expose_secret(), "<token>")
    }

    /// Whether `presented` is this token.
    pub fn matches(&self, presented: &[u8]) -> bool {
        self.0.expose_secret().as_bytes().ct_eq(presented).into()
    }
}

/// The token in the value of an `Authorization` header.
pub fn bearer(header: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = header.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}
