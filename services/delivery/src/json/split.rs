//! Cuts a transaction in two: for its size, or to find an item that the bridge can't take.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::value::RawValue;

use super::body::{
    Body, DEVICE_LIST_NAMES, EPHEMERAL_NAMES, TO_DEVICE_NAMES, is_about_keys, is_empty,
};

/// Enough for `device_lists.changed`, and for a device's figures.
const MAX_DEPTH: usize = 2;

/// The order of delivery: room keys go before the events that need them, and figures last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Unknown,
    DeviceLists,
    ToDevice,
    Events,
    Ephemeral,
    Figures,
}

impl Kind {
    fn of(member: &str) -> Self {
        match member {
            "events" => Self::Events,
            _ if TO_DEVICE_NAMES.contains(&member) => Self::ToDevice,
            _ if EPHEMERAL_NAMES.contains(&member) => Self::Ephemeral,
            _ if DEVICE_LIST_NAMES.contains(&member) => Self::DeviceLists,
            _ if is_about_keys(member) => Self::Figures,
            _ => Self::Unknown,
        }
    }
}

/// A member's value, opened as far as it may be cut.
#[derive(Serialize)]
#[serde(untagged)]
enum Node<'a> {
    Whole(&'a RawValue),
    List(Vec<&'a RawValue>),
    Map(IndexMap<String, Node<'a>>),
}

/// Where an item stands. Its spellings share one place, since a bridge reads only one of them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Place<'a> {
    kind: Kind,
    path: Vec<&'a str>,
    index: usize,
}

impl<'a> Place<'a> {
    fn of_member(name: &'a str) -> Self {
        let kind = Kind::of(name);
        Self { kind, path: if kind == Kind::Unknown { vec![name] } else { Vec::new() }, index: 0 }
    }

    fn inside(&self, name: &'a str) -> Self {
        Self { path: [&self.path[..], &[name]].concat(), ..self.clone() }
    }
}

impl<'a> Node<'a> {
    fn open(raw: &'a RawValue, kind: Kind, depth: usize) -> Self {
        if kind != Kind::Figures
            && let Ok(list) = serde_json::from_str(raw.get())
        {
            return Self::List(list);
        }
        match serde_json::from_str::<IndexMap<String, &RawValue>>(raw.get()) {
            Ok(map) if depth < MAX_DEPTH => Self::Map(
                map.into_iter()
                    .map(|(name, raw)| (name, Self::open(raw, kind, depth + 1)))
                    .collect(),
            ),
            _ => Self::Whole(raw),
        }
    }

    /// Each run of items: the place of its first, and its length.
    fn runs<'b>(&'b self, place: Place<'b>, runs: &mut Vec<(Place<'b>, usize)>) {
        match self {
            Self::Whole(_) => runs.push((place, 1)),
            Self::List(list) => runs.push((place, list.len())),
            Self::Map(map) => map.iter().for_each(|(name, it)| it.runs(place.inside(name), runs)),
        }
    }

    /// What stands before `cut`, or else what doesn't.
    fn side<'b>(&'b self, place: Place<'b>, cut: &Place<'_>, before: bool) -> Option<Node<'a>> {
        match self {
            Self::Whole(raw) => ((place < *cut) == before).then_some(Self::Whole(raw)),
            Self::List(list) => {
                let at = match (place.kind, &place.path).cmp(&(cut.kind, &cut.path)) {
                    std::cmp::Ordering::Less => list.len(),
                    std::cmp::Ordering::Equal => cut.index.min(list.len()),
                    std::cmp::Ordering::Greater => 0,
                };
                let side = if before { &list[..at] } else { &list[at..] };
                (!side.is_empty()).then(|| Self::List(side.into()))
            }
            Self::Map(map) => {
                let sides = map.iter().filter_map(|(name, node)| {
                    Some((name.clone(), node.side(place.inside(name), cut, before)?))
                });
                let sides: IndexMap<_, _> = sides.collect();
                (!sides.is_empty()).then_some(Self::Map(sides))
            }
        }
    }
}

/// Two bodies that together say what `json` says, or `None` if it has nothing to cut between.
pub fn split(json: &[u8]) -> serde_json::Result<Option<[String; 2]>> {
    let body = Body::parse(json)?;
    let members = body.0.iter().filter(|(_, raw)| !is_empty(raw));
    let members: Vec<_> =
        members.map(|(name, raw)| (&**name, Node::open(raw, Kind::of(name), 0))).collect();
    let Some(cut) = middle(&members) else { return Ok(None) };
    let render = |before| {
        let sides = members.iter().filter_map(|(name, node)| {
            Some((*name, node.side(Place::of_member(name), &cut, before)?))
        });
        let mut sides: IndexMap<_, _> = sides.collect();
        // Some bridges can't do without it.
        sides.entry("events").or_insert(Node::List(Vec::new()));
        serde_json::to_string(&sides)
    };
    Ok(Some([render(true)?, render(false)?]))
}

/// The first place of the second half. Figures part from all else first: they are seldom at fault.
fn middle<'a>(members: &'a [(&'a str, Node<'_>)]) -> Option<Place<'a>> {
    let mut runs = Vec::new();
    members.iter().for_each(|(name, node)| node.runs(Place::of_member(name), &mut runs));
    runs.retain(|(_, length)| *length > 0);
    runs.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
    runs.dedup_by(|a, b| a.0 == b.0);
    let figures = runs.iter().position(|(place, _)| place.kind == Kind::Figures);
    if let Some(first) = figures.filter(|first| *first > 0) {
        return Some(runs.swap_remove(first).0);
    }
    let mut index = runs.iter().map(|(_, length)| length).sum::<usize>() / 2;
    if index == 0 {
        return None;
    }
    runs.into_iter().find_map(|(place, length)| match index.checked_sub(length) {
        Some(rest) => {
            index = rest;
            None
        }
        None => Some(Place { index, ..place }),
    })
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
            "events": [1, 2], "to_device": [3], "de.sorunome.msc2409.to_device": [3], "ephemeral": [],
            "device_one_time_keys_count": {"@u": {"A": {}, "B": {"k": 6, "l": 7}}},
            "device_unused_fallback_key_types": {"@u": {"B": ["k", "l"]}},
        });
        let parts = [
            json!({"events": [], "to_device": [3], "de.sorunome.msc2409.to_device": [3]}),
            json!({"events": [1]}),
            json!({"events": [2]}),
            json!({"events": [], "device_one_time_keys_count": {"@u": {"A": {}}}}),
            json!({
                "events": [], "device_one_time_keys_count": {"@u": {"B": {"k": 6, "l": 7}}},
                "device_unused_fallback_key_types": {"@u": {"B": ["k", "l"]}},
            }),
        ];
        assert_eq!(split_fully(&body), parts);
    }

    #[test]
    fn device_lists_and_unknown_members_are_split_too() {
        let lists = json!({"changed": ["@a", "@b"], "left": ["@c"]});
        let body = json!({
            "device_lists": lists, "org.matrix.msc3202.device_lists": lists,
            "x": [4, [5, 6]], "y": {"a": 7, "b": {"c": {"d": 8, "e": 9}}}, "z": true,
        });
        let both = |lists: Value| json!({"events": [], "device_lists": lists, "org.matrix.msc3202.device_lists": lists});
        let parts = [
            json!({"events": [], "x": [4]}),
            json!({"events": [], "x": [[5, 6]]}),
            json!({"events": [], "y": {"a": 7}}),
            json!({"events": [], "y": {"b": {"c": {"d": 8, "e": 9}}}}),
            json!({"events": [], "z": true}),
            both(json!({"changed": ["@a"]})),
            both(json!({"changed": ["@b"]})),
            both(json!({"left": ["@c"]})),
        ];
        assert_eq!(split_fully(&body), parts);
    }
}
