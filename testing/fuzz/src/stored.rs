//! One input, as every other thing that keywell reads: stored values, files and transactions.

use keywell_delivery::split_transaction;
use keywell_domain::Head;
use keywell_keys::Cursor;
use keywell_registration::Registration;
use keywell_store::embedded;
use serde_json::value::RawValue;

pub fn run(data: &[u8]) -> bool {
    assert!(keywell_proto::count_fields(data, true) <= data.len());
    let versioned = [&[1], data].concat();
    let accepted = [
        Cursor::decode(&[&[2], data].concat())
            .inspect(|it| assert_eq!(Cursor::decode(&it.encode()).as_ref(), Ok(it)))
            .is_ok(),
        Head::decode(&versioned).is_ok(),
        embedded::decode_as_everything(&data.to_vec().into()) > 0,
        embedded::verify_backup(&[b"keywell backup\n", &versioned[..]].concat()[..]).is_ok(),
        keywell_files::text_file::decode(data)
            .is_ok_and(|text| Registration::parse(&text, "hs").is_ok()),
        splits_to_an_end(data, 0),
    ];
    accepted.contains(&true)
}

/// A bridge that refuses every part must not keep keywell splitting for ever.
fn splits_to_an_end(json: &[u8], depth: u32) -> bool {
    assert!(depth < 40, "splitting makes no progress");
    let Ok(Some(halves)) = split_transaction(json) else { return false };
    for half in halves {
        serde_json::from_str::<&RawValue>(&half).unwrap();
        splits_to_an_end(half.as_bytes(), depth + 1);
    }
    true
}
