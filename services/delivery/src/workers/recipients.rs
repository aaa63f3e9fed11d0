//! A summary of a page's recipients, by which a reader passes other workers' pages unread.

use std::num::NonZeroU32;

use keywell_domain::{FormatError, Reader, put_varint};
use keywell_store::{Shard, common_divisor};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipients {
    /// Every hash leaves this when divided by `divisor`, or is this if that is 0. It serves under
    /// any number of shards, for the pages of one user or of one worker.
    remainder: u64,
    divisor: u64,
    /// The number of shards when the page was written, and a bit for each that it has users of.
    shard_count: u32,
    shards: u64,
}

fn bit(shard: Shard) -> u64 {
    1 << (shard.index % u64::BITS)
}

impl Recipients {
    pub fn of(users: impl Iterator<Item = u64> + Clone, shard_count: NonZeroU32) -> Self {
        let first = users.clone().next().unwrap_or(0);
        let divisor = users.clone().map(|user| user.abs_diff(first)).fold(0, common_divisor);
        Self {
            remainder: first.checked_rem(divisor).unwrap_or(first),
            divisor,
            shard_count: shard_count.get(),
            shards: users.fold(0, |bits, user| bits | bit(Shard::of(user, shard_count))),
        }
    }

    pub fn may_meet(&self, shard: Shard) -> bool {
        (shard.count.get() != self.shard_count || self.shards & bit(shard) != 0)
            && shard.meets(self.remainder, self.divisor)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.remainder, self.divisor, self.shard_count.into(), self.shards] {
            put_varint(out, number);
        }
    }

    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, FormatError> {
        let (remainder, divisor) = (reader.varint()?, reader.varint()?);
        Ok(Self { remainder, divisor, shard_count: reader.number()?, shards: reader.varint()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_recipient_is_missed_under_any_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let users = Vec::from_iter((0..random.u8(1..5)).map(|_| random.u64(..)));
            let counts = [(); 2].map(|()| NonZeroU32::new(random.u32(1..200)).unwrap());
            let recipients = Recipients::of(users.iter().copied(), counts[0]);
            for (user, count) in users.iter().flat_map(|user| counts.map(|count| (*user, count))) {
                assert!(recipients.may_meet(Shard::of(user, count)));
            }
        }
    }
}
