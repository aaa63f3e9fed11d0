//! A summary of a page's recipients, by which a reader passes other workers' pages unread.

use std::num::NonZeroU32;

use keywell_store::{Shard, common_divisor};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

    /// Of two pages together.
    pub fn join(self, other: Self) -> Self {
        let divisors = [self.divisor, other.divisor, self.remainder.abs_diff(other.remainder)];
        let divisor = divisors.into_iter().fold(0, common_divisor);
        Self {
            remainder: self.remainder.checked_rem(divisor).unwrap_or(self.remainder),
            divisor,
            shard_count: if self.shard_count == other.shard_count { self.shard_count } else { 0 },
            shards: self.shards | other.shards,
        }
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
            let of_page = |users: &[u64]| Recipients::of(users.iter().copied(), counts[0]);
            let recipients = users.chunks(2).map(of_page).reduce(Recipients::join).unwrap();
            for (user, count) in users.iter().flat_map(|user| counts.map(|count| (*user, count))) {
                assert!(recipients.may_meet(Shard::of(user, count)));
            }
        }
    }
}
