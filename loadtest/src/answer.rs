//! Reads claim answers without allocating: every string is borrowed from the input.
//!
//! A string with an escape can't be borrowed, and is an error. None is ever uploaded, and keywell
//! returns strings as they were spelt.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error, IgnoredAny, MapAccess, Visitor},
};

use crate::population::DeviceName;

/// A signed key with exactly the fields that are uploaded.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignedKey<'a> {
    pub key: &'a str,
    /// The signer's user ID, then the ID of the signing key, then the signature.
    #[serde(borrow)]
    pub signatures: OnlyMember<'a, OnlyMember<'a, &'a str>>,
}

/// The name and value of an object's only member.
pub struct OnlyMember<'a, T>(pub &'a str, pub T);

impl<'de: 'a, 'a, T: Deserialize<'de>> Deserialize<'de> for OnlyMember<'a, T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(OnlyMemberVisitor(PhantomData))
    }
}

struct OnlyMemberVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for OnlyMemberVisitor<T> {
    type Value = OnlyMember<'de, T>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object with one member")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (name, value) = map.next_entry()?.ok_or_else(|| Error::invalid_length(0, &self))?;
        match map.next_key::<IgnoredAny>()? {
            None => Ok(OnlyMember(name, value)),
            Some(_) => Err(Error::invalid_length(2, &self)),
        }
    }
}

/// Calls `on_key` with the device, the ID and the key of each entry of an MSC3983 answer.
pub fn for_each_key<'a>(
    json: &'a str,
    mut on_key: impl FnMut(DeviceName<'a>, &'a str, SignedKey<'a>),
) -> serde_json::Result<()> {
    let mut deserializer = serde_json::Deserializer::from_str(json);
    Walk { level: Level::Users, on_key: &mut on_key }.deserialize(&mut deserializer)?;
    deserializer.end()
}

/// What the members of an object in an answer are, and whose.
#[derive(Clone, Copy)]
enum Level<'a> {
    Users,
    Devices(&'a str),
    Keys(DeviceName<'a>),
}

struct Walk<'a, 'f, F> {
    level: Level<'a>,
    on_key: &'f mut F,
}

impl<'a, F: FnMut(DeviceName<'a>, &'a str, SignedKey<'a>)> DeserializeSeed<'a> for Walk<'a, '_, F> {
    type Value = ();

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'a, F: FnMut(DeviceName<'a>, &'a str, SignedKey<'a>)> Visitor<'a> for Walk<'a, '_, F> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("keys by user ID, device ID and key ID")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(name) = map.next_key()? {
            let level = match self.level {
                Level::Users => Level::Devices(name),
                Level::Devices(user_id) => Level::Keys((user_id, name)),
                Level::Keys(device) => {
                    (self.on_key)(device, name, map.next_value()?);
                    continue;
                }
            };
            map.next_value_seed(Walk { level, on_key: &mut *self.on_key })?;
        }
        Ok(())
    }
}
