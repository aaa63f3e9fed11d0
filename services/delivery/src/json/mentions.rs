//! Where a transaction names a user, and what is left of it without them.

use indexmap::IndexMap;
use memchr::memmem;
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{body::Body, pieces::Kind};

/// What a to-device message shows on its outside.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Envelope {
    pub to_user_id: String,
    pub to_device_id: String,
    pub sender: String,
    #[serde(rename = "type")]
    pub kind: String,
}

impl Envelope {
    /// Empty if it is no message.
    pub fn of(json: &[u8]) -> Self {
        serde_json::from_slice(json).unwrap_or_default()
    }
}

/// Whether some JSON, or the remains of some, has the user's ID.
pub fn names(json: &[u8], user_id: &str) -> bool {
    let is_in = |text: &[u8]| memmem::find(text, user_id.as_bytes()).is_some();
    let unescaped = || serde_json::from_slice(json).map(|keywell_domain::Plain(it)| it.to_string());
    is_in(json) || (json.contains(&b'\\') && unescaped().is_ok_and(|it| is_in(it.as_bytes())))
}

impl<'a> Body<'a> {
    /// The pieces of a kind that is a list, under the spelling that has the most.
    pub fn all_of(&self, kind: Kind) -> Vec<&'a RawValue> {
        let lists = self.0.keys().filter(|name| Kind::of(name) == kind).map(|name| self.list(name));
        lists.max_by_key(Vec::len).unwrap_or_default()
    }

    /// Without the messages for these users, their figures, and their places in device lists.
    /// `None` if it has none of those.
    pub fn without(&self, user_ids: &[String]) -> Option<String> {
        let is_other = |name: &String| !user_ids.contains(name);
        let mut members = IndexMap::new();
        for (name, raw) in &self.0 {
            let rest = match Kind::of(name) {
                Kind::ToDevice => {
                    list_of(raw, |it| is_other(&Envelope::of(it.get().as_bytes()).to_user_id))
                }
                Kind::Figures => map_without(raw, user_ids),
                Kind::DeviceLists => lists_of(raw, |it| {
                    is_other(&serde_json::from_str(it.get()).unwrap_or_default())
                }),
                Kind::Events | Kind::Ephemeral | Kind::Unknown => None,
            };
            members.extend(rest.map(|rest| (name, rest)));
        }
        let mut rest: Body<'_> = self.clone();
        rest.0.extend(members.iter().map(|(name, raw)| ((*name).clone(), &**raw)));
        (!members.is_empty()).then(|| rest.render().ok()).flatten()
    }
}

/// An object without some members, if it has any of them.
pub fn map_without(raw: &RawValue, names: &[String]) -> Option<Box<RawValue>> {
    let mut map: IndexMap<String, &RawValue> = serde_json::from_str(raw.get()).ok()?;
    let before = map.len();
    map.retain(|name, _| !names.contains(name));
    (map.len() < before).then(|| to_raw_value(&map).ok()).flatten()
}

/// The elements that stay, unless that is all.
fn list_of(raw: &RawValue, stays: impl Fn(&RawValue) -> bool) -> Option<Box<RawValue>> {
    let mut list: Vec<&RawValue> = serde_json::from_str(raw.get()).ok()?;
    let before = list.len();
    list.retain(|element| stays(element));
    (list.len() < before).then(|| to_raw_value(&list).ok()).flatten()
}

/// The same for each list in an object.
fn lists_of(raw: &RawValue, stays: impl Fn(&RawValue) -> bool) -> Option<Box<RawValue>> {
    let mut lists: IndexMap<String, Box<RawValue>> = serde_json::from_str(raw.get()).ok()?;
    let shortened =
        lists.values_mut().filter_map(|list| list_of(list, &stays).map(|rest| *list = rest));
    (shortened.count() > 0).then(|| to_raw_value(&lists).ok()).flatten()
}
