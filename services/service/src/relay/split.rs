//! Cuts a transaction that the bridge finds too large in two.

use std::collections::BTreeSet;

use serde_json::value::{RawValue, to_raw_value};

use super::body::{Body, ByDevice, COUNT_NAMES, FALLBACK_NAMES, TO_DEVICE_NAMES, is_about_keys};

const EPHEMERAL_NAMES: [&str; 2] = ["de.sorunome.msc2409.ephemeral", "ephemeral"];

type Members = Vec<(String, Box<RawValue>)>;

/// Two bodies that together say what `json` says, or `None` if it has nothing to cut between.
pub fn split(json: &[u8]) -> serde_json::Result<Option<[String; 2]>> {
    let body = Body::parse(json)?;
    let (figures, payload): (Vec<_>, Vec<_>) =
        body.filled().partition(|(name, _)| is_about_keys(name));
    let halves = match (payload.is_empty(), figures.is_empty()) {
        (true, _) => halve_devices(&body)?,
        (false, true) => halve_lists(&body)?,
        (false, false) => {
            let own = |(name, raw): &(&str, &RawValue)| ((*name).to_owned(), (*raw).to_owned());
            Some([payload.iter().map(own).collect(), figures.iter().map(own).collect()])
        }
    };
    let render = |members: &Members| {
        Body(members.iter().map(|(name, raw)| (name.clone(), &**raw)).collect()).render()
    };
    halves.map(|[first, second]| Ok([render(&first)?, render(&second)?])).transpose()
}

fn halve_devices(body: &Body<'_>) -> serde_json::Result<Option<[Members; 2]>> {
    let names =
        COUNT_NAMES.iter().chain(&FALLBACK_NAMES).filter(|name| body.0.contains_key(**name));
    let members: Vec<(&str, ByDevice<Box<RawValue>>)> =
        names.map(|name| (*name, body.by_device(&[name]))).collect();
    let users = members.iter().flat_map(|(_, users)| users);
    let devices: BTreeSet<_> =
        users.flat_map(|(user, devices)| devices.keys().map(move |id| (user, id))).collect();
    let Some(middle) = devices.iter().nth(devices.len() / 2).filter(|_| devices.len() > 1) else {
        return Ok(None);
    };
    let mut halves = [Members::new(), Members::new()];
    for (name, users) in &members {
        let mut parts = [ByDevice::new(), ByDevice::new()];
        for (user, id, raw) in users
            .iter()
            .flat_map(|(user, devices)| devices.iter().map(move |(id, raw)| (user, id, raw)))
        {
            parts[usize::from((user, id) >= *middle)]
                .entry(user.clone())
                .or_default()
                .insert(id.clone(), raw);
        }
        for (half, part) in halves.iter_mut().zip(parts) {
            half.push(((*name).into(), to_raw_value(&part)?));
        }
    }
    Ok(Some(halves))
}

/// What is not a known list goes first, then room keys, and only then the events that need them.
fn halve_lists(body: &Body<'_>) -> serde_json::Result<Option<[Members; 2]>> {
    let groups = [&TO_DEVICE_NAMES[..], &["events"], &EPHEMERAL_NAMES];
    let is_list = |name: &str| groups.concat().contains(&name) && !body.list(name).is_empty();
    let others = body.filled().filter(|(name, _)| !is_list(name));
    let mut halves =
        [others.map(|(name, raw)| (name.to_owned(), raw.to_owned())).collect(), Members::new()];
    // Two spellings of one list are cut at the same place, since a bridge reads only one of them.
    let lengths =
        groups.map(|names| names.iter().map(|name| body.list(name).len()).max().unwrap_or(0));
    let (items, others) = (lengths.iter().sum::<usize>(), usize::from(!halves[0].is_empty()));
    if items + others < 2 {
        return Ok(None);
    }
    let mut left_for_first = (items + others) / 2 - others;
    for (names, length) in groups.into_iter().zip(lengths) {
        for name in names {
            let list = body.list(name);
            let parts = list.split_at(left_for_first.min(list.len()));
            for (half, part) in
                halves.iter_mut().zip([parts.0, parts.1]).filter(|(_, part)| !part.is_empty())
            {
                half.push(((*name).into(), to_raw_value(part)?));
            }
        }
        left_for_first = left_for_first.saturating_sub(length);
    }
    Ok(Some(halves))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    fn split_fully(body: &Value) -> Vec<Value> {
        match super::split(body.to_string().as_bytes()).unwrap() {
            Some(halves) => halves
                .iter()
                .flat_map(|half| split_fully(&serde_json::from_str(half).unwrap()))
                .collect(),
            None => vec![body.clone()],
        }
    }

    #[test]
    fn splitting_keeps_everything_and_puts_room_keys_before_events() {
        let body = json!({
            "events": [1, 2], "to_device": [3], "de.sorunome.msc2409.to_device": [3], "ephemeral": [], "x": [4, 5],
            "device_one_time_keys_count": {"@u": {"A": {}, "B": {"k": 6}}},
        });
        let parts = [
            json!({"events": [], "x": [4, 5]}),
            json!({"events": [], "to_device": [3], "de.sorunome.msc2409.to_device": [3]}),
            json!({"events": [1]}),
            json!({"events": [2]}),
            json!({"events": [], "device_one_time_keys_count": {"@u": {"A": {}}}}),
            json!({"events": [], "device_one_time_keys_count": {"@u": {"B": {"k": 6}}}}),
        ];
        assert_eq!(split_fully(&body), parts);
    }
}
