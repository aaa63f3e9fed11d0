//! A transaction as a row of pieces, such as events, of which any can be sent without the others.

use bytes::Bytes;
use indexmap::IndexMap;
use keywell_domain::write_json_string;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::body::{
    Body, DEVICE_LIST_NAMES, EPHEMERAL_NAMES, TO_DEVICE_NAMES, is_about_keys, is_empty,
};

/// Enough for `device_lists.changed`, and for a device's figures.
const MAX_DEPTH: usize = 2;

/// The order of delivery: room keys go before the events that need them, and figures last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Unknown,
    DeviceLists,
    ToDevice,
    Events,
    Ephemeral,
    Figures,
}

impl Kind {
    pub fn of(member: &str) -> Self {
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

/// A list, or a value that is not cut further.
struct Leaf {
    /// The member's name, and the names inside it.
    path: Vec<String>,
    is_list: bool,
    values: Vec<Bytes>,
}

/// Pieces that stand together. Their spellings share one run, since a bridge reads only one of them.
struct Run {
    kind: Kind,
    first: usize,
    /// The longest first.
    spellings: Vec<Leaf>,
}

pub struct Pieces {
    runs: Vec<Run>,
    len: usize,
}

enum Node<'a> {
    Whole(&'a [u8]),
    List(Vec<&'a [u8]>),
    Map(IndexMap<&'a str, Node<'a>>),
}

impl Leaf {
    fn collect(json: &Bytes, raw: &RawValue, path: Vec<String>, leaves: &mut Vec<Self>) {
        let shared = |raw: &RawValue| json.slice_ref(raw.get().as_bytes());
        if Kind::of(&path[0]) != Kind::Figures
            && let Ok(list) = serde_json::from_str::<Vec<&RawValue>>(raw.get())
        {
            let values = list.into_iter().map(shared).collect();
            return leaves.push(Self { path, is_list: true, values });
        }
        match serde_json::from_str::<IndexMap<String, &RawValue>>(raw.get()) {
            Ok(map) if path.len() <= MAX_DEPTH => {
                for (name, raw) in map {
                    Self::collect(json, raw, [&path[..], &[name]].concat(), leaves);
                }
            }
            _ => leaves.push(Self { path, is_list: false, values: vec![shared(raw)] }),
        }
    }

    fn place(&self) -> (Kind, &[String]) {
        let kind = Kind::of(&self.path[0]);
        (kind, &self.path[usize::from(kind != Kind::Unknown)..])
    }
}

impl Pieces {
    pub fn parse(json: &Bytes) -> serde_json::Result<Self> {
        let mut leaves = Vec::new();
        for (name, raw) in Body::parse(json)?.0.into_iter().filter(|(_, raw)| !is_empty(raw)) {
            Leaf::collect(json, raw, vec![name], &mut leaves);
        }
        leaves.retain(|leaf| !leaf.values.is_empty());
        leaves.sort_by(|a, b| a.place().cmp(&b.place()).then(b.values.len().cmp(&a.values.len())));
        let mut pieces = Self { runs: Vec::new(), len: 0 };
        for leaf in leaves {
            match pieces.runs.last_mut() {
                Some(run) if run.spellings[0].place() == leaf.place() => run.spellings.push(leaf),
                _ => {
                    let (kind, first) = (leaf.place().0, pieces.len);
                    pieces.len += leaf.values.len();
                    pieces.runs.push(Run { kind, first, spellings: vec![leaf] });
                }
            }
        }
        Ok(pieces)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn count_before(&self, kind: Kind) -> usize {
        self.runs.iter().find(|run| run.kind >= kind).map_or(self.len, |run| run.first)
    }

    fn run_of(&self, index: usize) -> &Run {
        &self.runs[self.runs.partition_point(|run| run.first <= index) - 1]
    }

    pub fn kind(&self, index: usize) -> Kind {
        self.run_of(index).kind
    }

    pub fn json(&self, index: usize) -> &[u8] {
        let run = self.run_of(index);
        &run.spellings[0].values[index - run.first]
    }

    /// A transaction of these pieces, under each of their spellings.
    pub fn render(&self, indexes: impl IntoIterator<Item = usize>) -> Vec<u8> {
        let mut members = IndexMap::new();
        for index in indexes {
            let run = self.run_of(index);
            for leaf in &run.spellings {
                if let Some(value) = leaf.values.get(index - run.first) {
                    insert(&mut members, &leaf.path, leaf.is_list, value);
                }
            }
        }
        // Some bridges can't do without it.
        members.entry("events").or_insert(Node::List(Vec::new()));
        let mut json = Vec::new();
        Node::Map(members).write(&mut json);
        json
    }
}

fn insert<'a>(
    map: &mut IndexMap<&'a str, Node<'a>>,
    path: &'a [String],
    is_list: bool,
    value: &'a [u8],
) {
    let node = map.entry(&path[0]).or_insert_with(|| match (path.len(), is_list) {
        (1, true) => Node::List(Vec::new()),
        (1, false) => Node::Whole(value),
        _ => Node::Map(IndexMap::new()),
    });
    match node {
        Node::Map(inner) => insert(inner, &path[1..], is_list, value),
        Node::List(list) => list.push(value),
        Node::Whole(_) => {}
    }
}

impl Node<'_> {
    fn write(&self, json: &mut Vec<u8>) {
        match self {
            Self::Whole(value) => json.extend_from_slice(value),
            Self::List(list) => json.extend([&b"["[..], &list.join(&b','), b"]"].concat()),
            Self::Map(map) => {
                json.push(b'{');
                for (index, (name, node)) in map.iter().enumerate() {
                    json.extend((index > 0).then_some(b','));
                    write_json_string(json, name);
                    json.push(b':');
                    node.write(json);
                }
                json.push(b'}');
            }
        }
    }
}

/// Who is behind a piece: its sender, the user whose device list it names, or else the room of a
/// receipt or a typing notice. Empty if it names none.
pub fn sender_of(piece: &[u8]) -> String {
    #[derive(Deserialize)]
    struct Sent {
        sender: Option<String>,
        room_id: Option<String>,
    }
    let sender = match piece {
        [b'{', ..] => {
            serde_json::from_slice::<Sent>(piece).ok().and_then(|it| it.sender.or(it.room_id))
        }
        [b'"', b'@', ..] => serde_json::from_slice(piece).ok(),
        _ => None,
    };
    sender.unwrap_or_default()
}

/// For the fuzzer: a transaction for each piece.
pub fn each_piece(json: &[u8]) -> Option<Vec<Vec<u8>>> {
    let pieces = Pieces::parse(&Bytes::copy_from_slice(json)).ok()?;
    Some((0..pieces.len()).map(|index| pieces.render([index])).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    fn split_fully(body: &Value) -> Vec<Value> {
        let pieces = super::each_piece(body.to_string().as_bytes()).unwrap();
        pieces.iter().map(|piece| serde_json::from_slice(piece).unwrap()).collect()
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
