//! Takes to-device messages out of a transaction, and puts them back into one.

use std::borrow::Cow;

use bytes::Bytes;
use foldhash::HashMap;
use keywell_store::{hash_of_user, now_ms};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::body::{Body, TO_DEVICE_NAMES};
use crate::{queue::Item, workers::MAX_MESSAGE_BYTES};

pub struct Sorted<'a> {
    /// Each one's key is the hash of its user, and its label has a bit for each list that it stood in.
    pub letters: Vec<Item>,
    /// Unless nothing is left. It keeps a message that names no user, or is too large for a worker.
    pub rest: Option<Cow<'a, str>>,
}

/// `None` if it has nothing for workers.
pub fn take_out(body: &Body<'_>) -> serde_json::Result<Option<Sorted<'static>>> {
    let (mut letters, mut leftovers) = (Vec::<Item>::new(), Vec::new());
    // A homeserver may send one list under both names.
    let mut in_first_list = HashMap::<&str, Vec<usize>>::default();
    let at_ms = now_ms();
    let has_both = TO_DEVICE_NAMES.iter().all(|name| body.0.contains_key(*name));
    for (list, name) in TO_DEVICE_NAMES.into_iter().enumerate() {
        let (all, mut kept) = (body.list(name), Vec::new());
        for raw in &all {
            let twins = in_first_list.get_mut(raw.get()).filter(|_| list > 0);
            if let Some(twin) = twins.and_then(Vec::pop) {
                letters[twin].label = label_of(0b11);
            } else if let Some(user) = recipient(raw) {
                if has_both && list == 0 {
                    in_first_list.entry(raw.get()).or_default().push(letters.len());
                }
                let (body, label) =
                    (Bytes::copy_from_slice(raw.get().as_bytes()), label_of(1 << list));
                letters.push(Item { number: 0, at_ms, key: user, label, body });
            } else {
                kept.push(raw);
            }
        }
        if kept.len() < all.len() {
            leftovers.push((name, (!kept.is_empty()).then(|| to_raw_value(&kept)).transpose()?));
        }
    }
    if letters.is_empty() {
        return Ok(None);
    }
    let mut rest: Body<'_> = body.clone();
    for (name, kept) in &leftovers {
        match kept {
            Some(kept) => rest.0.insert((*name).into(), kept),
            None => rest.0.shift_remove(*name),
        };
    }
    let has_rest = rest.filled().next().is_some();
    Ok(Some(Sorted { letters, rest: has_rest.then(|| rest.render()).transpose()?.map(Cow::Owned) }))
}

pub fn label_of(lists: u8) -> Bytes {
    Bytes::from_static(&[0, 1, 2, 3]).slice(usize::from(lists & 3)..=usize::from(lists & 3))
}

fn recipient(message: &RawValue) -> Option<u64> {
    #[derive(Deserialize)]
    struct Addressed {
        to_user_id: String,
    }
    let json =
        Some(message.get()).filter(|it| it.starts_with('{') && it.len() <= MAX_MESSAGE_BYTES);
    serde_json::from_str::<Addressed>(json?).ok().map(|it| hash_of_user(&it.to_user_id))
}

/// A transaction with each message under the names that it came with.
pub fn put_back(letters: &[Item]) -> String {
    let mut body = String::from(r#"{"events":[]"#);
    for (list, name) in TO_DEVICE_NAMES.into_iter().enumerate() {
        let listed = letters
            .iter()
            .filter(|letter| letter.label.first().is_some_and(|it| it & 1 << list != 0));
        let listed = Vec::from_iter(listed.map(|letter| String::from_utf8_lossy(&letter.body)));
        if !listed.is_empty() {
            body += &format!(r#","{name}":[{}]"#, listed.join(","));
        }
    }
    body + "}"
}
