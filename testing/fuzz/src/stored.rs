//! One input, as every other thing that keywell reads: stored values, files and transactions.

use keywell_delivery::each_piece;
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
        splits_into_json(data),
    ];
    accepted.contains(&true)
}

fn splits_into_json(json: &[u8]) -> bool {
    let Some(pieces) = each_piece(json) else { return false };
    for piece in &pieces {
        serde_json::from_slice::<&RawValue>(piece).unwrap();
    }
    pieces.len() > 1
}
