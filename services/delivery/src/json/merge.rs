//! Joins transactions that wait together, so that one synced note of the bridge's answer does for
//! all. The result is one that the homeserver could have sent itself.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::{
    body::{Body, is_empty},
    pieces::Kind,
};

/// Synapse puts no more into any list of one transaction.
const MAX_LIST: usize = 100;

#[derive(Default)]
pub struct Merged<'a> {
    lists: IndexMap<String, Vec<&'a RawValue>>,
    /// Their figures are only placeholders.
    others: IndexMap<String, &'a RawValue>,
}

impl<'a> Merged<'a> {
    /// Says whether it could be added.
    pub fn add(&mut self, body: &Body<'a>) -> bool {
        let mut lists = Vec::new();
        for (name, raw) in body.filled() {
            match (Kind::of(name), serde_json::from_str::<Vec<&RawValue>>(raw.get())) {
                (Kind::Figures, _) => {}
                (Kind::ToDevice | Kind::Events | Kind::Ephemeral, Ok(list))
                    if list.len() + self.lists.get(name).map_or(0, Vec::len) <= MAX_LIST =>
                {
                    lists.push((name, list));
                }
                _ => return false,
            }
        }
        // A bridge reads one spelling of a list, and must find everything under it.
        let is_alike = |own: &str| {
            let has = |name: &str| lists.iter().any(|(it, _)| *it == name);
            let held = self.lists.keys().filter(|name| Kind::of(name) == Kind::of(own));
            held.clone().count() == 0
                || (self.lists.contains_key(own) && held.clone().all(|it| has(it)))
        };
        if !lists.iter().all(|(name, _)| is_alike(name)) {
            return false;
        }
        lists
            .into_iter()
            .for_each(|(name, list)| self.lists.entry(name.into()).or_default().extend(list));
        let others =
            body.0.iter().filter(|(name, raw)| is_empty(raw) || Kind::of(name) == Kind::Figures);
        self.others.extend(others.map(|(name, raw)| (name.clone(), *raw)));
        true
    }

    pub fn render(&self) -> serde_json::Result<String> {
        let lists = self
            .lists
            .iter()
            .map(|(name, list)| Ok((name, serde_json::value::to_raw_value(list)?)));
        let lists: Vec<_> = lists.collect::<serde_json::Result<_>>()?;
        let mut members = self.others.clone();
        members.extend(lists.iter().map(|(name, raw)| ((*name).clone(), &**raw)));
        serde_json::to_string(&members)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_one_transaction_could_have_held_is_joined() {
        let first = br#"{"events":[1],"to_device":[2],"ephemeral":[]}"#;
        let long = format!(r#"{{"events":[{}0]}}"#, "0,".repeat(MAX_LIST - 1));
        for (next, expected) in [
            (
                r#"{"events":[3],"ephemeral":[4]}"#,
                Some(r#"{"ephemeral":[4],"events":[1,3],"to_device":[2]}"#),
            ),
            (r#"{"events":[3],"device_lists":{"left":["@a"]}}"#, None),
            (r#"{"events":[3],"org.example":[4]}"#, None),
            (r#"{"de.sorunome.msc2409.to_device":[3]}"#, None),
            (r#"{"de.sorunome.msc2409.to_device":[3],"to_device":[3]}"#, None),
            (r#"{"events":"none"}"#, None),
            (&long, None),
        ] {
            let mut merged = Merged::default();
            assert!(merged.add(&Body::parse(first).unwrap()));
            let is_added = merged.add(&Body::parse(next.as_bytes()).unwrap());
            assert_eq!(is_added.then(|| merged.render().unwrap()).as_deref(), expected, "{next}");
        }
    }
}
