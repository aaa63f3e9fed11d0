//! How workers split the users.

use std::{num::NonZeroU32, str::FromStr};

use crate::Error;

/// One worker's part of the users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    index: u32,
    count: NonZeroU32,
}

impl Shard {
    /// Every user.
    pub const ALL: Self = Self { index: 0, count: NonZeroU32::MIN };

    /// Number `index` of `count`, from 0.
    pub fn new(index: u32, count: u32) -> Result<Self, Error> {
        let count = NonZeroU32::new(count).filter(|_| index < count);
        let count = count.ok_or(Error::Argument("a shard's index must be less than the count"))?;
        Ok(Self { index, count })
    }

    /// The one of `count` that has a user.
    pub fn of(user_id: &str, count: NonZeroU32) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_64(user_id.as_bytes());
        Self { index: (hash % u64::from(count.get())) as u32, count }
    }

    /// Whether the user is this shard's.
    pub fn has(self, user_id: &str) -> bool {
        self == Self::of(user_id, self.count)
    }

    /// From 0.
    pub fn index(self) -> u32 {
        self.index
    }

    /// How many there are.
    pub fn count(self) -> u32 {
        self.count.get()
    }
}

/// Reads `INDEX/COUNT`, such as `0/3`.
impl FromStr for Shard {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let numbers = text.split_once('/').and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
        let (index, count) =
            numbers.ok_or(Error::Argument("write a shard as INDEX/COUNT, such as 0/3"))?;
        Self::new(index, count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_vectors_pass() {
        let vectors = include_str!("../../../proto/shard-vectors.json");
        let vectors: Vec<serde_json::Value> = serde_json::from_str(vectors).unwrap();
        assert!(!vectors.is_empty());
        for vector in vectors {
            for (count, index) in vector["shards"].as_object().unwrap() {
                let shard: Shard = format!("{index}/{count}").parse().unwrap();
                assert!(shard.has(vector["user_id"].as_str().unwrap()), "{vector}");
            }
        }
    }

    #[test]
    fn a_shard_that_no_split_has_is_refused() {
        for text in ["3/3", "0/0", "1", "-1/2", "a/b", ""] {
            assert!(text.parse::<Shard>().is_err(), "{text}");
        }
    }
}
