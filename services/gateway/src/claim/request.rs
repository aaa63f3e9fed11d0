//! Reads `{user: {device: [algorithm, …]}}` in one pass.
//!
//! Any client can make the homeserver send a bad entry beside other people's good ones, so a
//! value of the wrong shape is skipped at each level.

use std::{borrow::Cow, fmt};

use keywell_domain::{Algorithm, Claim, DeviceRef, Limits};
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

#[derive(Default)]
pub struct Wanted {
    /// Holds no more than the limit allows, however many `entries` there were.
    pub claims: Vec<(DeviceRef, Claim)>,
    pub entries: usize,
}

pub fn parse(json: &str, limits: &Limits) -> serde_json::Result<Wanted> {
    let mut wanted = Wanted::default();
    let mut deserializer = serde_json::Deserializer::from_str(json);
    Lenient(Users { wanted: &mut wanted, limits }).deserialize(&mut deserializer)?;
    deserializer.end()?;
    Ok(wanted)
}

/// One level of the request. It takes the shape that it knows, and skips the others.
trait Level<'de>: Sized {
    fn map<A: MapAccess<'de>>(self, map: A) -> Result<(), A::Error> {
        IgnoredAny.visit_map(map).map(drop)
    }

    fn list<A: SeqAccess<'de>>(self, list: A) -> Result<(), A::Error> {
        IgnoredAny.visit_seq(list).map(drop)
    }
}

struct Users<'a> {
    wanted: &'a mut Wanted,
    limits: &'a Limits,
}

struct Devices<'a>(Users<'a>, &'a str);

struct Algorithms<'a>(&'a mut Claim, &'a Limits);

impl<'de> Level<'de> for Users<'_> {
    fn map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(user_id) = map.next_key::<Name<'_>>()? {
            let users = Users { wanted: self.wanted, limits: self.limits };
            map.next_value_seed(Lenient(Devices(users, user_id.text())))?;
        }
        Ok(())
    }
}

impl<'de> Level<'de> for Devices<'_> {
    fn map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let Self(Users { wanted, limits }, user_id) = self;
        while let Some(device_id) = map.next_key::<Name<'_>>()? {
            let mut claim = Claim::default();
            map.next_value_seed(Lenient(Algorithms(&mut claim, limits)))?;
            wanted.entries += 1;
            if wanted.entries <= limits.claim_devices
                && !claim.is_empty()
                && let Ok(device) = DeviceRef::new(user_id, device_id.text(), limits)
            {
                wanted.claims.push((device, claim));
            }
        }
        Ok(())
    }
}

impl<'de> Level<'de> for Algorithms<'_> {
    fn list<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        // Raw, because a client chooses these values, and some JSON fits no Rust type.
        while let Some(element) = list.next_element::<&RawValue>()? {
            if element.get() == r#""signed_curve25519""# {
                self.0.add(Algorithm::SIGNED_CURVE25519, self.1);
            } else if let Ok(name) = serde_json::from_str::<String>(element.get()) {
                self.0.add(Algorithm::new(&name), self.1);
            }
        }
        Ok(())
    }
}

struct Lenient<L>(L);

impl<'de, L: Level<'de>> DeserializeSeed<'de> for Lenient<L> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! skip {
    ($($visit:ident($($value:ty)?)),*) => {
        $(fn $visit<E>(self $(, _: $value)?) -> Result<(), E> { Ok(()) })*
    };
}

impl<'de, L: Level<'de>> Visitor<'de> for Lenient<L> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("any JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<(), A::Error> {
        self.0.map(map)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<(), A::Error> {
        self.0.list(list)
    }

    skip!(visit_unit(), visit_bool(bool), visit_str(&str));
    skip!(visit_i64(i64), visit_u64(u64), visit_f64(f64));
}

/// A member's name. Read as bytes, so that a lone surrogate spoils only its own entry.
#[derive(Deserialize)]
#[serde(transparent)]
struct Name<'a>(#[serde(borrow)] Cow<'a, [u8]>);

impl Name<'_> {
    fn text(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_entry_of_any_shape_spoils_no_other() {
        let json = r#"{"@a:hs": null, "@b:hs": [1], "nobody": {"D": ["x"]}, "@c:hs": {
            "": ["x"], "A": [null, 1.5, {}, []], "B": "x", "\ud800": ["x"], "C": ["\ud800", 1e999],
            "\u0044": [true, "x"]}}"#;
        let wanted = parse(json, &Limits::DEFAULT).unwrap();
        let claim = Claim::new(Algorithm::new("x"), 1, &Limits::DEFAULT);
        assert_eq!(wanted.claims, [(DeviceRef::stored("@c:hs", "D"), claim)]);
    }
}
