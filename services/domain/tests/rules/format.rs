//! The packed format.

use keywell_domain::{Algorithm, Claim, DeviceRef, FormatError, OpenError, Record, Upload};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::device::{LIMITS, Stored, base64};

fn spelling(bytes: usize) -> impl Strategy<Value = String> {
    let exact = prop::collection::vec(any::<u8>(), bytes).prop_map(base64);
    prop_oneof![
        6 => exact.clone(),
        1 => exact.prop_map(|text| text + "="),
        1 => proptest::string::string_regex(&format!("[A-Za-z0-9+/]{{{}}}", (bytes * 4).div_ceil(3))).unwrap(),
        1 => "[^:]{0,12}",
    ]
}

fn extra_field() -> impl Strategy<Value = Option<(&'static str, Value)>> {
    let fields =
        [("fallback", json!(true)), ("fallback", json!(false)), ("unsigned", json!([1.5]))];
    prop::option::of(prop::sample::select(fields.to_vec()))
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn a_key_comes_back_as_it_went_in(
        (localpart, device_id) in ("[^:\0]{0,6}", "(?s).{1,6}"),
        algorithm in prop_oneof![3 => Just("signed_curve25519".to_owned()), 1 => "[^:]{0,6}"],
        id in prop_oneof![spelling(8), spelling(4)],
        (key, signature, extra) in (spelling(32), spelling(64), extra_field()),
        is_bare in prop::bool::weighted(0.1),
    ) {
        let user_id = format!("@{localpart}:hs");
        let device = DeviceRef::new(&user_id, &device_id, &LIMITS).unwrap();
        let mut sent = json!({"key": key, "signatures": {&user_id: {format!("ed25519:{device_id}"): signature}}});
        if let Some((name, value)) = extra {
            sent[name] = value;
        }
        let sent = if is_bare { json!(key) } else { sent };
        let (key_id, text) = (format!("{algorithm}:{id}"), format!("{sent:#}"));

        let mut stored = Stored::default();
        let upload = Upload::parse(&device, None, [(&*key_id, &*text)], [], &LIMITS).unwrap();
        stored.with(|record| record.upload(&upload, &LIMITS)).unwrap().unwrap();
        let claim = Claim::new(Algorithm::new(&algorithm), 1, &LIMITS);
        let key = stored.with(|record| record.claim(&claim)).unwrap().remove(0).key;

        prop_assert_eq!(&key.id(), &key_id);
        prop_assert_eq!(&serde_json::from_str::<Value>(&key.json(&device)).unwrap(), &sent);
        let mut object = b"{".to_vec();
        key.write_member(device.ids(), &mut object);
        object.push(b'}');
        prop_assert_eq!(serde_json::from_slice::<Value>(&object).unwrap(), json!({key_id: sent}));
    }

    #[test]
    fn a_cell_that_is_cut_short_is_an_error(cell in 0..2usize, at in any::<prop::sample::Index>()) {
        let mut stored = Stored::default();
        stored.upload(0..20).unwrap();
        stored.upload(20..22).unwrap();
        let mut cells = stored.cells.unwrap();
        let cell = if cell == 0 { &mut cells.tail } else { &mut cells.stock };
        cell.truncate(at.index(cell.len()));
        let opened = Record::open(Some(cells), 0);
        prop_assert!(opened.and_then(|mut record| Ok(record.reset_keys(&LIMITS)?)).is_err());
    }
}

#[test]
fn a_canonical_key_takes_105_bytes() {
    let (mut fifty, mut hundred) = (Stored::default(), Stored::default());
    fifty.upload(0..50).unwrap();
    hundred.upload(0..100).unwrap();
    assert_eq!(hundred.bytes() - fifty.bytes(), 50 * 105);
}

#[test]
fn cells_of_different_writes_are_a_torn_read() {
    let mut stored = Stored::default();
    stored.upload(0..20).unwrap();
    let old = stored.cells.clone().unwrap();
    stored.upload(20..40).unwrap();
    let (mut old_stock, mut old_tail) = (stored.cells.clone().unwrap(), stored.cells.unwrap());
    (old_stock.stock, old_tail.tail) = (old.stock, old.tail);
    assert_eq!(Record::open(Some(old_stock), 0).unwrap_err(), OpenError::Torn);
    assert_eq!(Record::open(Some(old_tail), 0).unwrap_err(), OpenError::Torn);
}

#[test]
fn a_newer_format_or_epoch_is_refused() {
    let mut stored = Stored { epoch: 2, ..Stored::default() };
    stored.upload(0..1).unwrap();
    assert_eq!(Record::open(stored.cells.clone(), 1).unwrap_err(), OpenError::EpochAhead(2));
    stored.cells.as_mut().unwrap().head[0] = 3;
    assert_eq!(Record::open(stored.cells, 2).unwrap_err(), FormatError::UnknownVersion(3).into());
}
