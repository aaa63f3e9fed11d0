//! Reads the counts of an MSC3202 transaction.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::population::DeviceName;

/// Both names carry the same counts, so only one is opened.
#[derive(Deserialize)]
struct Transaction<'a> {
    #[serde(borrow, rename = "device_one_time_keys_count")]
    stable: Option<&'a RawValue>,
    #[serde(borrow, rename = "org.matrix.msc3202.device_one_time_keys_count")]
    unstable: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Counts {
    #[serde(default)]
    signed_curve25519: u32,
}

pub fn for_each_count(
    body: &[u8],
    mut on_count: impl FnMut(DeviceName, u32),
) -> serde_json::Result<()> {
    let Transaction { stable, unstable } = serde_json::from_slice(body)?;
    let Some(json) = stable.or(unstable) else { return Ok(()) };
    let users: BTreeMap<String, BTreeMap<String, Counts>> = serde_json::from_str(json.get())?;
    for (user_id, devices) in &users {
        for (device_id, counts) in devices {
            on_count((user_id, device_id), counts.signed_curve25519);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_count_is_read_once_under_either_name() {
        let stable =
            r#""device_one_time_keys_count":{"@a:b":{"D":{"signed_curve25519":7},"E":{}}}"#;
        let unstable = stable.replacen('"', "\"org.matrix.msc3202.", 1);
        for members in [stable, &unstable, &format!("{stable},{unstable}")] {
            let (body, mut seen) = (format!(r#"{{"events":[],{members}}}"#), Vec::new());
            for_each_count(body.as_bytes(), |(_, id), count| seen.push(format!("{id}{count}")))
                .unwrap();
            assert_eq!(seen, ["D7", "E0"]);
        }
    }
}
