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
    #[serde(default)]
    to_device: Vec<serde_json::Value>,
}

#[derive(Deserialize)]
struct Counts {
    #[serde(default)]
    signed_curve25519: u32,
}

/// Returns the numbers of the run's own to-device messages.
pub fn read(
    body: &[u8],
    mut on_count: impl FnMut(DeviceName, u32),
) -> serde_json::Result<Vec<u64>> {
    let Transaction { stable, unstable, to_device } = serde_json::from_slice(body)?;
    let numbers =
        to_device.iter().filter_map(|it| it["content"]["loadtest_number"].as_u64()).collect();
    let Some(json) = stable.or(unstable) else { return Ok(numbers) };
    let users: BTreeMap<String, BTreeMap<String, Counts>> = serde_json::from_str(json.get())?;
    for (user_id, devices) in &users {
        for (device_id, counts) in devices {
            on_count((user_id, device_id), counts.signed_curve25519);
        }
    }
    Ok(numbers)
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
            read(body.as_bytes(), |(_, id), count| seen.push(format!("{id}{count}"))).unwrap();
            assert_eq!(seen, ["D7", "E0"]);
        }
    }
}
