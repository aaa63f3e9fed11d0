//! An account key user ID, and the places of its signatures.

use std::fmt;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::SigningKey;
use keywell_domain::Rejection;
use keywell_proto::v1::SignatureForm;
use keywell_service::Result;
use ruma_common::ServerName;

use crate::json::{self, Object};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyUser {
    pub key: String,
    pub domain: String,
    bytes: [u8; 32],
}

impl KeyUser {
    /// A key has one spelling, so that one key is never two users.
    pub fn new(key: &str, domain: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(key).ok()?.try_into().ok()?;
        is_domain(domain).then(|| Self { key: key.into(), domain: domain.into(), bytes })
    }

    pub fn of(key: &SigningKey, domain: &str) -> Self {
        let bytes = key.verifying_key().to_bytes();
        Self { key: URL_SAFE_NO_PAD.encode(bytes), domain: domain.into(), bytes }
    }

    pub fn parse(user_id: &str) -> Option<Self> {
        user_id.strip_prefix('@')?.split_once(':').and_then(|(key, domain)| Self::new(key, domain))
    }

    /// The user in a field of an event.
    pub fn at(object: &Object, path: &[&str]) -> Result<Self> {
        let invalid =
            || Rejection::InvalidId(format!("`{}` is not an account key user ID", path.join(".")));
        Ok(json::text(object, path).and_then(Self::parse).ok_or_else(invalid)?)
    }

    pub fn sign(
        &self,
        object: &mut Object,
        key: &SigningKey,
        signed_text: &str,
        form: SignatureForm,
    ) -> Result<()> {
        let (signer, key_id) = self.place(form);
        json::add_signature(object, [signer, &key_id], key, signed_text)
    }

    /// It needs a signature in either form, and each that it has must be right.
    pub fn check(&self, object: &Object, signed_text: &str) -> Result<(), Rejection> {
        let places =
            [SignatureForm::Unspecified, SignatureForm::UnderKey].map(|form| self.place(form));
        let mut found = places
            .iter()
            .filter_map(|(signer, id)| json::member(object, &["signatures", signer, id]))
            .peekable();
        let problem = match found.peek().is_some() {
            false => "is missing",
            true if found
                .all(|signature| json::is_signature(signature, &self.bytes, signed_text)) =>
            {
                return Ok(());
            }
            true => "is wrong",
        };
        Err(Rejection::BadSignature { subject: self.to_string(), problem })
    }

    /// A `signatures` object with only this user's.
    pub fn signatures_in(&self, object: &Object) -> Object {
        let own =
            [SignatureForm::Unspecified, SignatureForm::UnderKey].into_iter().filter_map(|form| {
                let (signer, id) = self.place(form);
                let signature = json::member(object, &["signatures", signer, &id])?.clone();
                Some((signer.to_owned(), Object::from([(id, signature)]).into()))
            });
        own.collect()
    }

    fn place(&self, form: SignatureForm) -> (&str, String) {
        match form {
            SignatureForm::Unspecified => (&self.domain, format!("ed25519:{}", self.key)),
            SignatureForm::UnderKey => (&self.key, "ed25519:1".into()),
        }
    }
}

impl fmt::Display for KeyUser {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "@{}:{}", self.key, self.domain)
    }
}

/// Short enough to make a user ID of 255 bytes with a key.
pub fn is_domain(domain: &str) -> bool {
    domain.len() <= 210 && <&ServerName>::try_from(domain).is_ok()
}
