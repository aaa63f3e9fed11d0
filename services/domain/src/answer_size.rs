//! How much room keys take in the answer to a claim, on either transport, without writing them.

use crate::{
    Claim, DeviceRef, IssuedKey, Limits,
    format::entry::{Body, Id},
};

/// Around a key or a device: JSON's punctuation, or protobuf's tags and lengths.
const FRAMING_BYTES: usize = 12;
/// The JSON of a packed fallback key, without the IDs of its signer.
const PACKED_JSON_BYTES: usize =
    r#"{"fallback":true,"key":"","signatures":{"":{"ed25519:":""}}}"#.len() + 43 + 86;

/// At least the bytes that one device's keys add to an answer, and only a few more.
pub fn answer_bytes(device: &DeviceRef, keys: &[IssuedKey]) -> usize {
    if keys.is_empty() {
        return 0;
    }
    let names = escaped_bytes(device.as_str().as_bytes());
    let key_bytes = |IssuedKey { key, .. }: &IssuedKey| {
        let entry = key.entry();
        let id = match entry.id() {
            Id::Text(text) => escaped_bytes(text),
            Id::Base64(bytes) => (bytes.len() * 4).div_ceil(3),
        };
        let json = match entry.body() {
            Body::Json { json, .. } => json.len(),
            Body::Packed { .. } => PACKED_JSON_BYTES + names,
        };
        FRAMING_BYTES + escaped_bytes(key.algorithm.as_str().as_bytes()) + id + json
    };
    FRAMING_BYTES + names + keys.iter().map(key_bytes).sum::<usize>()
}

/// What a claim adds if each of its keys is as large as an upload may be now.
pub fn largest_answer_bytes(device: &DeviceRef, claim: &Claim, limits: &Limits) -> usize {
    let key_bytes = FRAMING_BYTES + limits.key_id_bytes + limits.key_bytes;
    FRAMING_BYTES + device.as_str().len() + claim.most_keys() * key_bytes
}

fn escaped_bytes(text: &[u8]) -> usize {
    let extra = |byte: u8| u8::from(byte < 0x20) * 5 + u8::from((byte == b'"') | (byte == b'\\'));
    text.len() + text.iter().map(|byte| usize::from(extra(*byte))).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{Key, write_json_string};

    #[test]
    fn the_size_is_never_below_what_is_written() {
        for device_id in ["PHONE", &"\"\u{1}".repeat(40)] {
            let device = DeviceRef::stored("@alice:hs", device_id);
            let signatures = json!({"@alice:hs": {format!("ed25519:{device_id}"): "A".repeat(86)}});
            let packed = json!({"fallback": true, "key": "A".repeat(43), "signatures": signatures});
            for (id, json) in [
                ("signed_curve25519:AAAAAAAAAAA".to_owned(), packed),
                (format!("{0}:{0}", "\u{1}\\".repeat(30)), json!("x".repeat(4000))),
            ] {
                let key = Key::parse(&device, &id, &json.to_string(), &Limits::DEFAULT).unwrap();
                let mut written = b":{:{}},".to_vec();
                write_json_string(&mut written, device.user_id());
                write_json_string(&mut written, device_id);
                key.write_member(device.ids(), &mut written);
                let bytes = answer_bytes(&device, &[IssuedKey { key, is_fallback: false }]);
                assert!((written.len()..written.len() + 32).contains(&bytes), "{id:?}: {bytes}");
            }
        }
    }
}
