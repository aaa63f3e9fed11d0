//! A secret that requests present.

use std::sync::Arc;

use parking_lot::RwLock;
use secrecy::{ExposeSecret, SecretString};
use subtle::ConstantTimeEq;

/// One value to present, and perhaps more that are accepted during a rotation. Clones share them.
///
/// Never printed, and compared only in constant time.
#[derive(Clone, Debug)]
pub struct Token(Arc<RwLock<Vec<SecretString>>>);

impl Token {
    /// Fails, with the reason, if `text` couldn't travel in an `Authorization` header.
    pub fn new(text: &str) -> Result<Self, &'static str> {
        Ok(Self::of(vec![checked(text)?]))
    }

    /// Presents the first line that isn't blank, and accepts each.
    pub fn from_lines(text: &str) -> Result<Self, &'static str> {
        let token = Self::none();
        token.also_accept(text)?;
        if token.0.read().is_empty() { Err(EMPTY) } else { Ok(token) }
    }

    /// Accepts each line that isn't blank too.
    pub fn also_accept(&self, text: &str) -> Result<(), &'static str> {
        let values = text.lines().map(str::trim).filter(|line| !line.is_empty()).map(checked);
        self.0.write().extend(values.collect::<Result<Vec<_>, _>>()?);
        Ok(())
    }

    /// Takes on another's values, in every clone.
    pub fn replace_with(&self, other: &Self) {
        let values = other.0.read().clone();
        *self.0.write() = values;
    }

    /// Accepts nothing, and must not be presented.
    pub fn none() -> Self {
        Self::of(Vec::new())
    }

    pub fn shares_a_value_with(&self, other: &Self) -> bool {
        self.0.read().iter().any(|value| other.matches(value.expose_secret().as_bytes()))
    }

    pub fn random() -> Self {
        Self::of(vec![format!("{:032x}", rand::random::<u128>()).into()])
    }

    fn of(values: Vec<SecretString>) -> Self {
        Self(Arc::new(RwLock::new(values)))
    }

    /// The value of an `Authorization` header that presents it.
    pub fn expose_as_bearer(&self) -> String {
        format!("Bearer {}", self.0.read()[0].expose_secret())
    }

    /// `text` without this token, for a peer's error that quotes it back.
    pub fn redact(&self, text: &str) -> String {
        self.0
            .read()
            .iter()
            .fold(text.into(), |text, value| text.replace(value.expose_secret(), "<token>"))
    }

    pub fn matches(&self, presented: &[u8]) -> bool {
        let is =
            |value: &SecretString| bool::from(value.expose_secret().as_bytes().ct_eq(presented));
        self.0.read().iter().fold(false, |found, value| found | is(value))
    }
}

const EMPTY: &str = "is empty";

fn checked(text: &str) -> Result<SecretString, &'static str> {
    if text.is_empty() {
        return Err(EMPTY);
    }
    if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("may hold only visible ASCII characters, without spaces");
    }
    Ok(text.into())
}

/// The token in the value of an `Authorization` header.
pub fn bearer(header: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = header.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}
