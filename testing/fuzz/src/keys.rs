//! `<key ID> <JSON>`: a key that is accepted comes back JSON-equal, under the same ID.

use keywell_domain::{DeviceKeys, DeviceRef, Key, Limits, Verifier};
use serde_json::{Value, json};

const BASE_POINT: [u8; 32] = *b"Xfffffffffffffffffffffffffffffff";

pub fn run(data: &[u8]) -> bool {
    let Some((id, text)) = str::from_utf8(data).ok().and_then(|text| text.split_once(' ')) else {
        return false;
    };
    let device = DeviceRef::stored("@u:hs", "D");
    let verifier = Verifier::new(&device, &BASE_POINT).unwrap();
    if let Ok(keys) = DeviceKeys::parse(&device, text, &Limits::DEFAULT) {
        assert!(verifier.check_device_keys(&keys).is_err(), "a signature was forged");
        return true;
    }
    let Ok(key) = Key::parse(&device, id, text, &Limits::DEFAULT) else { return false };
    let value: Value = serde_json::from_str(text).unwrap();
    let mut member = b"{".to_vec();
    key.write_member(device.ids(), &mut member);
    member.push(b'}');
    assert_eq!(
        (&*key.id(), serde_json::from_str::<Value>(&key.json(&device)).unwrap()),
        (id, value.clone())
    );
    // One level deeper may be too deep for serde.
    assert!(
        serde_json::from_slice::<Value>(&member)
            .ok()
            .is_none_or(|parsed| parsed == json!({id: value}))
    );
    assert!(verifier.check_key(&key).is_err(), "a signature was forged");
    true
}
