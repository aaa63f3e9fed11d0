//! keywell against Python's `signedjson` and `canonicaljson`, both ways.

use std::process::Command;

use keywell_proto::v1::{KeyClass, Validity};
use keywell_testkit::{Backend, Process, required_variable};
use serde_json::{Value, json};

use super::{classes::classify, key_of, message, query, serve, sign, verify};

/// Checks keywell's entry and message, and prints its own.
const SCRIPT: &str = r#"
import hashlib, json, sys
from canonicaljson import encode_canonical_json
from signedjson.key import decode_verify_key_bytes, generate_signing_key
from signedjson.sign import sign_json, verify_signed_json
from unpaddedbase64 import decode_base64, encode_base64

def content_hash(event):
    hashed = {name: it for name, it in event.items() if name not in ("hashes", "signatures")}
    return {"sha256": encode_base64(hashlib.sha256(encode_canonical_json(hashed)).digest())}

key, entry, event = json.loads(sys.argv[1])
public = decode_verify_key_bytes("ed25519:" + key, decode_base64(key))
verify_signed_json(entry, "localhost", public)
verify_signed_json(event | {"content": {}}, "localhost", public)
assert event["hashes"] == content_hash(event)

private = generate_signing_key("")
key = private.version = encode_base64(private.verify_key.encode(), urlsafe=True)
entry = sign_json({"account_name": "zoë", "domain": "remote.example"}, "remote.example", private)
event |= {"sender": f"@{key}:remote.example", "signatures": {}}
event["hashes"] = content_hash(event)
event["signatures"] = sign_json(event | {"content": {}}, "remote.example", private)["signatures"]
print(json.dumps([key, entry, event]))
"#;

#[tokio::test]
#[ignore = "needs Synapse's Python: run scripts/test"]
async fn signedjson_verifies_what_keywell_signs_and_the_reverse() {
    let server = serve(Backend::Embedded).await;
    let ann = key_of(&server, "@_bridge_ann:localhost").await;
    let entry = &query(&server, &[&ann.key]).await["account_keys"][&ann.key];
    let ours = json!([ann.key, entry, sign(&server, &message(&ann.key_user_id)).await]).to_string();
    let exit = Process::run(
        Command::new(required_variable("KEYWELL_TEST_SYNAPSE_PYTHON")).args(["-c", SCRIPT, &ours]),
    )
    .await;
    exit.assert_success();

    let (key, entry, event): (String, Value, Value) = serde_json::from_str(&exit.stdout).unwrap();
    assert_eq!(verify(&server, &[event]).await, [Validity::Valid]);
    let class = classify(&server, &[&key], json!({"account_keys": {&key: entry}})).await.remove(0);
    assert_eq!((class.key_class(), &*class.account_name), (KeyClass::Verified, "zoë"));
}
