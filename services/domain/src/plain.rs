//! Parses JSON as any other parser would.
//!
//! serde_json gives a meaning to an object whose first member has a certain private name. `Value`
//! unwraps it, so that a changed event could read as the one that was signed, and `RawValue`
//! refuses the whole text.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value, value::RawValue};

const PRIVATE_NAME: &str = "$serde_json::private::RawValue";

/// Use this in the place of [`Value`] for any JSON from outside.
pub struct Plain(pub Value);

impl<'de> Deserialize<'de> for Plain {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue).map(Self)
    }
}

struct AnyValue;

macro_rules! scalars {
    ($($visit:ident($kind:ty)),*) => {
        $(fn $visit<E>(self, value: $kind) -> Result<Value, E> { Ok(value.into()) })*
    };
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose())
            .map(|next| next.map(|Plain(value)| value))
            .collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some((name, Plain(value))) = map.next_entry()? {
            members.insert(name, value);
        }
        Ok(members.into())
    }
}

/// For JSON that must be read with `RawValue`, and must not be refused: adds a space to the end of
/// the private name wherever an object starts with it, however it is spelt.
pub fn without_private_name(json: &str) -> Cow<'_, str> {
    if !json.contains(PRIVATE_NAME) && !json.contains(r"\u00") {
        return json.into();
    }
    let (mut safe, mut copied, mut next) = (String::new(), 0, 0);
    while let Some(start) = json[next..].find('"').map(|offset| next + offset) {
        let mut values =
            serde_json::Deserializer::from_str(&json[start..]).into_iter::<&RawValue>();
        // Then it is not JSON, which its reader will say.
        let Some(Ok(string)) = values.next() else { break };
        next = start + string.get().len();
        if json[..start].trim_ascii_end().ends_with('{')
            && serde_json::from_str::<String>(string.get()).is_ok_and(|name| name == PRIVATE_NAME)
        {
            safe.extend([&json[copied..next - 1], " "]);
            copied = next - 1;
        }
    }
    if copied == 0 { json.into() } else { (safe + &json[copied..]).into() }
}
