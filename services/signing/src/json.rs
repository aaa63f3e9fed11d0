//! Canonical JSON and its signatures.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use keywell_domain::Plain;
use keywell_service::Result;
use ruma_common::{CanonicalJsonObject, CanonicalJsonValue, canonical_json::RedactingSerializer};
use serde_json::Value;

use crate::malformed;

pub type Object = CanonicalJsonObject;

pub const UNSIGNED_FIELDS: &[&str] = &["signatures", "unsigned"];
/// Room for an event of 64 KiB that is spelt with escapes and spaces.
pub const MAX_TEXT_BYTES: usize = 512 << 10;

/// Refuses every number that is not spelt as an integer, as other servers do in an event.
pub fn parse_strictly(text: &str) -> Result<Object> {
    canonical(parse(text)?)
}

/// Takes `1e10` and `-0` for the integers that they are.
pub fn parse_to_sign(text: &str) -> Result<Object> {
    fn respell(value: &mut Value) {
        match value {
            Value::Array(values) => values.iter_mut().for_each(respell),
            Value::Object(members) => members.values_mut().for_each(respell),
            _ => {
                if let Some(whole) =
                    value.as_f64().filter(|float| value.is_f64() && float.fract() == 0.0)
                {
                    *value = (whole as i64).into();
                }
            }
        }
    }
    let mut value = parse(text)?;
    respell(&mut value);
    canonical(value)
}

pub fn parse(text: &str) -> Result<Value> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(malformed(format_args!("The JSON has over {MAX_TEXT_BYTES} bytes")));
    }
    serde_json::from_str(text)
        .map(|Plain(value)| value)
        .map_err(|error| malformed(format_args!("Not JSON: {error}")))
}

pub fn canonical(value: Value) -> Result<Object> {
    match value
        .try_into()
        .map_err(|error| malformed(format_args!("Not canonical JSON: {error}")))?
    {
        CanonicalJsonValue::Object(object) => Ok(object),
        _ => Err(malformed("Not a JSON object")),
    }
}

pub fn to_text(object: &Object) -> Result<String> {
    serde_json::to_string(object).map_err(malformed)
}

/// What a signature of an object that is no event covers.
pub fn signed_text(object: &Object) -> Result<String> {
    RedactingSerializer::new()
        .custom_redacted_root_fields(UNSIGNED_FIELDS)
        .serialize(object)
        .map_err(malformed)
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

pub fn add_signature(
    object: &mut Object,
    place: [&str; 2],
    key: &SigningKey,
    signed_text: &str,
) -> Result<()> {
    let mut inner = object;
    for name in ["signatures", place[0]] {
        let value = inner.entry(name.into()).or_insert_with(|| Object::new().into());
        inner = value
            .as_object_mut()
            .ok_or_else(|| malformed(format_args!("{name:?} is not an object")))?;
    }
    inner.insert(place[1].into(), encode(key.sign(signed_text.as_bytes()).to_bytes()).into());
    Ok(())
}

/// ruma's own check would accept signatures that other servers refuse.
pub fn is_signature(signature: &CanonicalJsonValue, key: &[u8; 32], signed_text: &str) -> bool {
    let pair = signature.as_str().and_then(decode).zip(VerifyingKey::from_bytes(key).ok());
    pair.is_some_and(|(bytes, key)| {
        key.verify_strict(signed_text.as_bytes(), &Signature::from_bytes(&bytes)).is_ok()
    })
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// The key of the spec's appendix, whose vectors these tests use.
    pub fn spec_key() -> SigningKey {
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
            assert_eq!(signed_text(&parse_to_sign(given).unwrap()).unwrap(), expected);
        }
        assert!(
            ["0.5", "1e30", "9007199254740992"]
                .iter()
                .all(|it| parse_to_sign(&format!(r#"{{"a":{it}}}"#)).is_err())
        );
        assert!(parse_strictly(r#"{"a": 1e10}"#).is_err());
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
            let mut object = parse_to_sign(given).unwrap();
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
