//! Canonical JSON and its signatures.

mod number;
mod sloppy;
mod spelt;

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use keywell_domain::Plain;
use keywell_keys::{Error, Result};
use ruma_common::{CanonicalJsonObject, CanonicalJsonValue};
use serde::Serialize;
use serde_json::Value;

pub use self::{number::Numbers, sloppy::decode_sloppily, spelt::Spelt};
use crate::malformed;

pub type Object = CanonicalJsonObject;

/// Room for an event of 64 KiB that is spelt with escapes and spaces.
pub const MAX_TEXT_BYTES: usize = 512 << 10;

pub fn too_long() -> Error {
    malformed(format_args!("The JSON has over {MAX_TEXT_BYTES} bytes"))
}

pub fn parse_object(text: &str, numbers: Numbers) -> Result<Object> {
    Spelt::new(text)?.object(numbers)
}

/// For what is neither signed nor judged.
pub fn parse(text: &str) -> Result<Value> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(too_long());
    }
    serde_json::from_str(text)
        .map(|Plain(value)| value)
        .map_err(|error| malformed(format_args!("Not JSON: {error}")))
}

pub fn to_text(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(malformed)
}

/// The members that are `wanted`, without copies of them.
pub fn view(object: &Object, wanted: impl Fn(&str) -> bool) -> BTreeMap<&str, &CanonicalJsonValue> {
    object.iter().map(|(name, value)| (&**name, value)).filter(|(name, _)| wanted(name)).collect()
}

/// What a signature of an object that is no event covers.
pub fn signed_text(object: &Object) -> Result<String> {
    to_text(&view(object, |name| !matches!(name, "signatures" | "unsigned")))
}

pub fn member<'a>(object: &'a Object, path: &[&str]) -> Option<&'a CanonicalJsonValue> {
    path[1..].iter().try_fold(object.get(path[0])?, |value, name| value.as_object()?.get(*name))
}

pub fn text<'a>(object: &'a Object, path: &[&str]) -> Option<&'a str> {
    member(object, path)?.as_str()
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    STANDARD_NO_PAD.encode(bytes)
}

/// With or without padding, as the spec asks.
pub fn decode<const N: usize>(text: &str) -> Option<[u8; N]> {
    keywell_domain::decode_leniently(text)?.try_into().ok()
}

/// For a signature or a key that decides an event's verdict.
pub fn decode_received<const N: usize>(text: &str) -> Option<[u8; N]> {
    decode_sloppily(text)?.try_into().ok()
}

/// Sets a member of the object at `path`, which is made if it is missing.
pub fn insert(mut object: &mut Object, path: &[&str], name: &str, text: String) -> Result<()> {
    for step in path {
        let value = object.entry((*step).into()).or_insert_with(|| Object::new().into());
        object = value
            .as_object_mut()
            .ok_or_else(|| malformed(format_args!("{step:?} is not an object")))?;
    }
    object.insert(name.into(), text.into());
    Ok(())
}

pub fn add_signature(
    object: &mut Object,
    [signer, key_id]: [&str; 2],
    key: &SigningKey,
    signed_text: &str,
) -> Result<()> {
    let signature = encode(key.sign(signed_text.as_bytes()).to_bytes());
    insert(object, &["signatures", signer], key_id, signature)
}

/// A lax check would accept signatures that other servers refuse.
pub fn is_signature(signature: &CanonicalJsonValue, key: &[u8; 32], signed_text: &str) -> bool {
    let pair = signature.as_str().and_then(decode_received).zip(VerifyingKey::from_bytes(key).ok());
    pair.is_some_and(|(bytes, key)| {
        key.verify_strict(signed_text.as_bytes(), &Signature::from_bytes(&bytes)).is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The key of the spec's appendix, whose vectors these tests use.
    fn spec_key() -> SigningKey {
        SigningKey::from_bytes(&decode("YJDBA9Xnr2sVqXD9Vj7XVUnmFZcZrlw8Md7kMW+3XA1").unwrap())
    }

    #[test]
    fn the_specs_canonical_json() {
        let nested = r#"{"auth": {"success": true, "mxid": "@john.doe:example.com", "profile": {"display_name": "John Doe",
            "three_pids": [{"medium": "email", "address": "john.doe@example.org"}, {"medium": "msisdn", "address": "123456789"}]}}}"#;
        let sorted = r#"{"auth":{"mxid":"@john.doe:example.com","profile":{"display_name":"John Doe","three_pids":[{"address":"john.doe@example.org","medium":"email"},{"address":"123456789","medium":"msisdn"}]},"success":true}}"#;
        for (given, expected) in [
            ("{}", "{}"),
            (r#"{"one": 1, "two": "Two"}"#, r#"{"one":1,"two":"Two"}"#),
            (r#"{"b": "2", "a": "1"}"#, r#"{"a":"1","b":"2"}"#),
            (nested, sorted),
            (r#"{"a": "日本語"}"#, r#"{"a":"日本語"}"#),
            (r#"{"本": 2, "日": 1}"#, r#"{"日":1,"本":2}"#),
            (r#"{"a": "\u65E5"}"#, r#"{"a":"日"}"#),
            (r#"{"a": null}"#, r#"{"a":null}"#),
            (r#"{"a": -0, "b": 1e10}"#, r#"{"a":0,"b":10000000000}"#),
        ] {
            assert_eq!(
                signed_text(&parse_object(given, Numbers::ToSign).unwrap()).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn the_specs_signatures() {
        for (given, expected) in [
            (
                "{}",
                "K8280/U9SSy9IVtjBuVeLr+HpOB4BQFWbg+UZaADMtTdGYI7Geitb76LTrr5QV/7Xg4ahLwYGYZzuHGZKM5ZAQ",
            ),
            (
                r#"{"one": 1, "two": "Two"}"#,
                "KqmLSbO39/Bzb0QIYE82zqLwsA+PDzYIpIRA2sRQ4sL53+sN6/fpNSoqE7BP7vBZhG6kYdD13EIMJpvhJI+6Bw",
            ),
        ] {
            let mut object = parse_object(given, Numbers::ToSign).unwrap();
            let signed = signed_text(&object).unwrap();
            add_signature(&mut object, ["domain", "ed25519:1"], &spec_key(), &signed).unwrap();
            assert_eq!(text(&object, &["signatures", "domain", "ed25519:1"]), Some(expected));
            assert!(is_signature(&expected.into(), spec_key().verifying_key().as_bytes(), &signed));
        }
    }

    #[test]
    fn a_key_of_small_order_signs_nothing() {
        let identity: [u8; 32] = std::array::from_fn(|index| u8::from(index == 0));
        assert!(!is_signature(&encode([identity, [0; 32]].concat()).into(), &identity, "{}"));
    }
}
