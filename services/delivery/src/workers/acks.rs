//! Who holds each shard, and which messages are acknowledged.

use std::{collections::BTreeMap, num::NonZeroU32, ops::Range};

use bytes::Bytes;
use keywell_domain::FormatError;
use keywell_store::{Name, Shard, StoreError};
use serde::{Deserialize, Serialize};

use crate::{
    json::unencodable,
    queue::{Item, cell::Contents},
};

pub const ACKS: Name = Name::Moves("messages/acks");

/// By the number of shards, and then by index.
type ByShard<T> = BTreeMap<NonZeroU32, BTreeMap<u32, T>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The same in all streams of one worker.
    pub worker: u64,
    /// Random for each stream.
    pub term: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acks {
    /// Each shard's last stream. No two of these shards share a user.
    holders: ByShard<Holder>,
    /// The store and epoch in which those connected.
    origin: u64,
    /// Starts and ends of numbers, in order and apart. One stands for its shard's messages only.
    ranges: ByShard<Vec<(u64, u64)>>,
    /// That of the last worker to connect.
    pub shard_count: Option<NonZeroU32>,
}

impl Contents for Acks {
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), StoreError> {
        serde_json::to_writer(out, self).map_err(unencodable)
    }

    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        serde_json::from_slice(bytes).map_err(|_| FormatError::Damaged("the acknowledgements"))
    }
}

impl Acks {
    pub fn shard_count(&self) -> NonZeroU32 {
        self.shard_count.unwrap_or(NonZeroU32::MIN)
    }

    pub fn is_held_by(&self, shard: Shard, term: u64) -> bool {
        let holder = self.holders.get(&shard.count).and_then(|it| it.get(&shard.index));
        holder.is_some_and(|holder| holder.term == term)
    }

    /// Whether a worker other than this one holds any of the shard's users.
    pub fn has_rival(&self, shard: Shard, worker: u64) -> bool {
        self.holders.iter().any(|(count, holders)| {
            let overlaps = |index: u32| shard.meets(index.into(), count.get().into());
            holders.iter().any(|(index, holder)| holder.worker != worker && overlaps(*index))
        })
    }

    /// Forgets the holders that a restore brought back.
    pub fn move_to(&mut self, origin: u64) {
        if std::mem::replace(&mut self.origin, origin) != origin {
            self.holders.clear();
        }
    }

    /// Ends the term of every holder that shares a user with `shard`.
    pub fn hand_over(&mut self, shard: Shard, holder: Holder) {
        self.holders.retain(|count, holders| {
            holders.retain(|index, _| !shard.meets(u64::from(*index), count.get().into()));
            !holders.is_empty()
        });
        self.holders.entry(shard.count).or_default().insert(shard.index, holder);
        self.shard_count = Some(shard.count);
    }

    pub fn add(&mut self, shard: Shard, Range { mut start, mut end }: Range<u64>) {
        if start <= self.leading(Shard::ALL) {
            start = 0;
        }
        let ranges = self.ranges.entry(shard.count).or_default().entry(shard.index).or_default();
        ranges.retain(|&(other_start, other_end)| {
            let is_apart = other_end < start || end < other_start;
            if !is_apart {
                (start, end) = (start.min(other_start), end.max(other_end));
            }
            is_apart
        });
        ranges.insert(ranges.partition_point(|range| range.0 < start), (start, end));
    }

    /// Acknowledges all messages before `end`, and forgets the ranges that this makes needless.
    pub fn add_all_before(&mut self, end: u64) {
        self.ranges.retain(|_, shards| {
            shards.retain(|_, ranges| {
                ranges.retain(|range| range.1 > end);
                !ranges.is_empty()
            });
            !shards.is_empty()
        });
        self.add(Shard::ALL, 0..end);
    }

    /// No number from this one on is acknowledged.
    pub fn end(&self) -> u64 {
        self.all_ranges().map(|range| range.1).max().unwrap_or(0)
    }

    /// Whether [`Self::add_all_before`] would forget a range that no worker will extend.
    pub fn has_leftovers_before(&self, end: u64) -> bool {
        self.ranges.iter().any(|(count, shards)| {
            let kept = usize::from([NonZeroU32::MIN, self.shard_count()].contains(count));
            shards.values().any(|ranges| ranges.iter().skip(kept).any(|range| range.1 <= end))
        })
    }

    pub fn has(&self, message: &Item) -> bool {
        let own = message.number..message.number + 1;
        self.ranges.keys().any(|&count| self.covers(Shard::of(message.key, count), &own))
    }

    /// Whether this very shard has acknowledged all of `numbers`.
    pub fn covers(&self, shard: Shard, numbers: &Range<u64>) -> bool {
        let ranges = self.ranges_of(shard);
        let next = ranges.partition_point(|range| range.1 < numbers.end);
        ranges.get(next).is_some_and(|range| range.0 <= numbers.start)
    }

    /// None of the shard's messages waits before this number, and perhaps none for long after.
    pub fn until(&self, shard: Shard) -> u64 {
        let under = |count: NonZeroU32| {
            let parts =
                (0..count.get()).filter(|index| shard.meets((*index).into(), count.get().into()));
            parts.map(|index| self.leading(Shard { index, count })).min().unwrap_or(0)
        };
        self.ranges.keys().copied().map(under).max().unwrap_or(0)
    }

    /// A sum that changes whenever more of `numbers` is acknowledged, and is 0 if none is.
    pub fn stamp(&self, numbers: &Range<u64>) -> u64 {
        let overlap = |range: &(u64, u64)| {
            range.1.min(numbers.end).saturating_sub(range.0.max(numbers.start))
        };
        self.all_ranges().map(overlap).sum()
    }

    fn leading(&self, shard: Shard) -> u64 {
        self.ranges_of(shard).first().filter(|range| range.0 == 0).map_or(0, |range| range.1)
    }

    fn ranges_of(&self, shard: Shard) -> &[(u64, u64)] {
        self.ranges.get(&shard.count).and_then(|it| it.get(&shard.index)).map_or(&[], |it| it)
    }

    pub fn all_ranges(&self) -> impl Iterator<Item = &(u64, u64)> {
        self.ranges.values().flat_map(BTreeMap::values).flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USERS: u64 = 60;
    const NUMBERS: u64 = 40;

    fn random_shard(random: &mut fastrand::Rng) -> Shard {
        Shard::of(random.u64(..USERS), NonZeroU32::new(random.u32(1..=6)).unwrap())
    }

    #[test]
    fn exactly_what_was_acknowledged_is_known_to_be_under_any_mix_of_splits() {
        let message = |key, number| Item { number, key, ..Item::default() };
        for seed in 0..60 {
            let (mut random, mut acks) = (fastrand::Rng::with_seed(seed), Acks::default());
            let mut model = std::collections::BTreeSet::new();
            for _ in 0..25 {
                let (mut shard, mut start) = (random_shard(&mut random), random.u64(..NUMBERS));
                start *= random.u64(0..=1);
                let end = start + random.u64(1..8);
                if start == 0 && random.u8(..4) == 0 {
                    shard = Shard::ALL;
                    acks.add_all_before(end);
                } else {
                    acks.add(shard, start..end);
                }
                let users = (0..USERS).filter(|user| shard.has_hash(*user));
                model.extend(users.flat_map(|user| (start..end).map(move |number| (user, number))));

                let asked = random_shard(&mut random);
                let until = acks.until(asked);
                for (user, number) in (0..USERS * NUMBERS).map(|it| (it % USERS, it / USERS)) {
                    let is_acknowledged = model.contains(&(user, number));
                    assert_eq!(acks.has(&message(user, number)), is_acknowledged, "seed {seed}");
                    assert!(is_acknowledged || !asked.has_hash(user) || number >= until);
                }
            }
        }
    }

    #[test]
    fn a_worker_displaces_exactly_those_that_share_a_user_with_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (first, second) = (random_shard(&mut random), random_shard(&mut random));
            let mut acks = Acks::default();
            acks.hand_over(first, Holder { worker: 1, term: 1 });
            acks.hand_over(second, Holder { worker: 2, term: 2 });
            let share = (0..USERS).any(|user| first.has_hash(user) && second.has_hash(user));
            assert_eq!([acks.is_held_by(first, 1), acks.is_held_by(second, 2)], [!share, true]);
            assert_eq!([acks.has_rival(first, 1), acks.has_rival(second, 2)], [share, false]);
        }
    }
}
