//! An account key user ID, and the places of its signatures.

use std::fmt;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::SigningKey;
use keywell_domain::Rejection;
use keywell_keys::Result;
use ruma_common::CanonicalJsonValue;
use serde_json::{Value, json};

use super::Revision;
use crate::{
    ids::is_server_name,
    json::{self, Object},
};

/// Where a signature stands. Its bytes are the same in both.
#[derive(Clone, Copy)]
pub enum Form {
    UnderKey,
    UnderDomain,
}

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
        form: Form,
    ) -> Result<()> {
        let (signer, key_id) = self.place(form);
        json::add_signature(object, [signer, &key_id], key, signed_text)
    }

    /// It needs a signature in either form, and each that counts must be right.
    pub fn check(
        &self,
        object: &Object,
        signed_text: &str,
        revision: Revision,
    ) -> Result<(), Rejection> {
        let mut found = self.found_in(object, revision).peekable();
        let problem = match found.peek().is_some() {
            false => "is missing",
            true if found.all(|(_, it)| json::is_signature(it, &self.bytes, signed_text)) => {
                return Ok(());
            }
            true => "is wrong",
        };
        Err(Rejection::BadSignature { subject: self.to_string(), problem })
    }

    /// A `signatures` object with only those of this user's that count.
    pub fn signatures_in(&self, object: &Object, revision: Revision, wanted: Form) -> Object {
        let placed = |(found, signature): (Form, &CanonicalJsonValue)| {
            // Servers of the later text would miss one that stayed under the domain.
            let form = match (revision, wanted) {
                (Revision::January2026, Form::UnderKey) => wanted,
                _ => found,
            };
            let (signer, key_id) = self.place(form);
            (signer.into(), Object::from([(key_id, signature.clone())]).into())
        };
        self.found_in(object, revision).map(placed).collect()
    }

    /// An entry that is signed under the domain, with its signature in `form`.
    pub fn in_form(&self, mut entry: Value, form: Form) -> Value {
        if let Form::UnderKey = form {
            let ((domain, old_id), (key, new_id)) =
                (self.place(Form::UnderDomain), self.place(form));
            entry["signatures"] = json!({key: {new_id: entry["signatures"][domain][old_id]}});
        }
        entry
    }

    fn found_in<'a>(
        &self,
        object: &'a Object,
        revision: Revision,
    ) -> impl Iterator<Item = (Form, &'a CanonicalJsonValue)> {
        let found = [Form::UnderKey, Form::UnderDomain].into_iter().filter_map(|form| {
            let (signer, key_id) = self.place(form);
            Some((form, json::member(object, &["signatures", signer, &key_id])?))
        });
        // Servers of the later text never look under the domain, so what is there can't overrule.
        found.take(if revision == Revision::Original { 2 } else { 1 })
    }

    fn place(&self, form: Form) -> (&str, String) {
        match form {
            Form::UnderDomain => (&self.domain, format!("ed25519:{}", self.key)),
            Form::UnderKey => (&self.key, "ed25519:1".into()),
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
    domain.len() <= 210 && is_server_name(domain)
}
