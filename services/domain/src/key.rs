//! One key: from the JSON that was uploaded, and back to it.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use bytes::Bytes;
use serde_json::{Map, Value};

use crate::{
    Algorithm, DeviceRef, Limits, Plain, Rejection,
    format::entry::{Body, Id, StoredKey, decode_exactly, fingerprint},
    lenient::decode_leniently,
    limits::check_length,
};

/// A one-time key or a fallback key, in its stored form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub(crate) algorithm: Algorithm,
    /// Exactly one well-formed [`StoredKey`].
    pub(crate) bytes: Bytes,
}

impl Key {
    /// The stored size of a usual key.
    pub const PACKED_BYTES: usize = 105;

    /// Checks the ID and the shape, but not the signature.
    pub fn parse(
        device: &DeviceRef,
        key_id: &str,
        json: &str,
        limits: &Limits,
    ) -> Result<Self, Rejection> {
        check_length("A key ID", key_id, limits.key_id_bytes, "--max-key-id-bytes")?;
        let malformed = |problem: &str| Rejection::Malformed(format!("Key {key_id:?} {problem}"));
        let (algorithm, id) = key_id
            .split_once(':')
            .filter(|(_, id)| !id.contains(':'))
            .ok_or_else(|| malformed("needs an ID of the form <algorithm>:<id>"))?;
        if json.len() > limits.key_bytes {
            check_length(&format!("Key {key_id:?}"), json, limits.key_bytes, "--max-key-bytes")?;
        }
        limits.check_json_depth(json.as_bytes())?;
        if let Some((key, signature)) = usual_spelling(device, json) {
            let body = Body::Packed { key: &key, signature: &signature, fallback: false };
            return Ok(Self {
                algorithm: Algorithm::new(algorithm),
                bytes: StoredKey::encode(id, &body).into(),
            });
        }
        let Plain(value) = serde_json::from_str(json)
            .map_err(|error| malformed(&format!("is not JSON: {error}")))?;
        let text = value
            .as_str()
            .or_else(|| value["key"].as_str().filter(|_| value["signatures"].is_object()))
            .ok_or_else(|| malformed("must be a string, or an object with key and signatures"))?;

        let algorithm = Algorithm::new(algorithm);
        let packed = value.as_object().and_then(|object| packable(device, object));
        let body = match &packed {
            Some((key, signature, fallback)) => {
                Body::Packed { key, signature, fallback: *fallback }
            }
            None => Body::Json {
                fingerprint: fingerprint(&decode_leniently(text).unwrap_or_else(|| text.into())),
                json: json.trim().as_bytes(),
            },
        };
        Ok(Self { algorithm, bytes: StoredKey::encode(id, &body).into() })
    }

    pub fn algorithm(&self) -> &Algorithm {
        &self.algorithm
    }

    pub fn id(&self) -> String {
        let mut id = String::with_capacity(32);
        id.push_str(self.algorithm.as_str());
        id.push(':');
        match self.entry().id() {
            Id::Text(text) => id.push_str(&String::from_utf8_lossy(text)),
            Id::Base64(bytes) => STANDARD_NO_PAD.encode_string(bytes, &mut id),
        }
        id
    }

    /// The key's JSON, equal to what `device` uploaded.
    pub fn json(&self, device: &DeviceRef) -> String {
        let mut json = Vec::with_capacity(192 + device.as_str().len());
        self.write_json(device.ids(), &mut json);
        String::from_utf8(json)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
    }

    /// Copies it, so that it no longer keeps its device's other keys in memory.
    pub fn detach(&mut self) {
        self.bytes = Bytes::copy_from_slice(&self.bytes);
    }

    /// Starts to fetch it into the CPU's cache, so that many keys can share one wait.
    #[inline]
    pub fn prefetch(&self) {
        Self::prefetch_packed(&self.bytes);
    }

    /// Prefetches the packed key that `stock` starts with.
    #[inline]
    pub fn prefetch_packed(stock: &[u8]) {
        for offset in [0, 64, Self::PACKED_BYTES - 1] {
            prefetch_index::prefetch_index(stock, offset);
        }
    }

    /// Appends `"<algorithm>:<id>":<json>`, a member of a JSON object.
    pub fn write_member(&self, device_ids: (&str, &str), out: &mut Vec<u8>) {
        match self.entry().id() {
            Id::Base64(bytes) if self.algorithm.is_signed_curve25519() => {
                out.extend_from_slice(b"\"signed_curve25519:");
                write_base64(out, bytes);
                out.push(b'"');
            }
            _ => write_json_string(out, &self.id()),
        }
        out.push(b':');
        self.write_json(device_ids, out);
    }

    fn write_json(&self, (user_id, device_id): (&str, &str), out: &mut Vec<u8>) {
        match self.entry().body() {
            Body::Json { json, .. } => out.extend_from_slice(json),
            Body::Packed { key, signature, fallback } => {
                write_signed_fields(out, key, fallback);
                out.extend_from_slice(b",\"signatures\":{\"");
                write_escaped(out, user_id);
                out.extend_from_slice(b"\":{\"ed25519:");
                write_escaped(out, device_id);
                out.extend_from_slice(b"\":\"");
                write_base64(out, signature);
                out.extend_from_slice(b"\"}}}");
            }
        }
    }

    pub(crate) fn entry(&self) -> StoredKey<'_> {
        StoredKey::trusted(&self.bytes)
    }
}

/// The key and signature of a one-time key in canonical JSON. Nearly all come so, and building a
/// tree for each would be most of an upload's cost beside its signatures.
fn usual_spelling(device: &DeviceRef, json: &str) -> Option<([u8; 32], [u8; 64])> {
    let (user_id, device_id) = device.ids();
    let (key, rest) = json.strip_prefix(r#"{"key":""#)?.split_at_checked(43)?;
    let parts = [r#"","signatures":{""#, user_id, r#"":{"ed25519:"#, device_id, r#"":""#];
    let rest = parts.iter().try_fold(rest, |rest, part| rest.strip_prefix(part))?;
    if needs_escaping(user_id) || needs_escaping(device_id) {
        return None;
    }
    Some((decode_exactly(key)?, decode_exactly(rest.strip_suffix(r#""}}}"#)?)?))
}

/// The key, signature and `fallback` flag of an object that they alone would rebuild exactly.
fn packable(device: &DeviceRef, object: &Map<String, Value>) -> Option<([u8; 32], [u8; 64], bool)> {
    fn only_member(value: &Value) -> Option<(&String, &Value)> {
        value.as_object().filter(|object| object.len() == 1)?.iter().next()
    }
    let fallback = object.get("fallback") == Some(&Value::Bool(true));
    let (signer, signatures) = only_member(object.get("signatures")?)?;
    let (signing_key_id, signature) = only_member(signatures)?;
    if object.len() != 2 + usize::from(fallback)
        || (signer.as_str(), signing_key_id.strip_prefix("ed25519:")?) != device.ids()
    {
        return None;
    }
    let key = decode_exactly(object.get("key")?.as_str()?)?;
    Some((key, decode_exactly(signature.as_str()?)?, fallback))
}

/// The canonical JSON that a packed key's signature covers, without its closing brace.
pub(crate) fn write_signed_fields(out: &mut Vec<u8>, key: &[u8; 32], fallback: bool) {
    out.extend_from_slice(if fallback { b"{\"fallback\":true,\"key\":\"" } else { b"{\"key\":\"" });
    write_base64(out, key);
    out.push(b'"');
}

fn write_base64(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    out.resize(start + (bytes.len() * 4).div_ceil(3), 0);
    let written = STANDARD_NO_PAD.encode_slice(bytes, &mut out[start..]);
    debug_assert_eq!(written, Ok(out.len() - start));
}

pub fn write_json_string(out: &mut Vec<u8>, text: &str) {
    out.push(b'"');
    write_escaped(out, text);
    out.push(b'"');
}

fn needs_escaping(text: &str) -> bool {
    // No early exit, so that the compiler checks many bytes at once.
    let special = |found, byte: u8| found | (byte < 0x20) | (byte == b'"') | (byte == b'\\');
    text.bytes().fold(false, special)
}

fn write_escaped(out: &mut Vec<u8>, text: &str) {
    if needs_escaping(text) {
        let quoted = Value::from(text).to_string();
        out.extend_from_slice(&quoted.as_bytes()[1..quoted.len() - 1]);
    } else {
        out.extend_from_slice(text.as_bytes());
    }
}
