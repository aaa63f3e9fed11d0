//! Which devices each claim asks.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::population::Population;

struct Stocked {
    device: u32,
    keys_left: u32,
}

/// Picks at random among the devices that still have a key that nobody has asked for.
pub struct Schedule {
    stocked: Vec<Stocked>,
    batch: u32,
    max_claims: u64,
    asked: u64,
    random: Xoshiro256PlusPlus,
}

impl Schedule {
    pub fn new(population: &Population, batch: u32, max_claims: Option<u64>, seed: u64) -> Self {
        let keys_left = population.keys_per_device;
        Self {
            stocked: (0..population.devices).map(|device| Stocked { device, keys_left }).collect(),
            batch,
            max_claims: max_claims.unwrap_or(u64::MAX),
            asked: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// Replaces `devices` with the next request's, all different. False when none is left.
    pub fn next_batch(&mut self, devices: &mut Vec<u32>) -> bool {
        let wanted = (self.max_claims - self.asked).min(self.batch.into());
        let size = self.stocked.len().min(wanted as usize);
        self.asked += size as u64;
        devices.clear();
        for slot in 0..size {
            let picked = self.random.random_range(slot..self.stocked.len());
            self.stocked.swap(slot, picked);
            self.stocked[slot].keys_left -= 1;
            devices.push(self.stocked[slot].device);
        }
        // Backwards, so that a removal never moves in a device that is yet to be looked at.
        for slot in (0..size).rev() {
            if self.stocked[slot].keys_left == 0 {
                self.stocked.swap_remove(slot);
            }
        }
        size > 0
    }

    /// Ends the schedule early.
    pub fn stop(&mut self) {
        self.max_claims = self.asked;
    }

    /// How many keys have been asked for.
    pub fn asked(&self) -> u64 {
        self.asked
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn batches(batch: u32, max_claims: Option<u64>, seed: u64) -> Vec<Vec<u32>> {
        let mut schedule =
            Schedule::new(&Population::new("p", "s", 30, 7), batch, max_claims, seed);
        let mut devices = Vec::new();
        std::iter::from_fn(|| schedule.next_batch(&mut devices).then(|| devices.clone())).collect()
    }

    #[test]
    fn a_full_run_asks_for_every_key_and_no_more() {
        for size in [1, 8, 30, 100] {
            let mut asked = [0; 30];
            for batch in batches(size, None, 1) {
                assert!(batch.len() <= size as usize);
                assert_eq!(batch.iter().collect::<HashSet<_>>().len(), batch.len());
                batch.iter().for_each(|&device| asked[device as usize] += 1);
            }
            assert_eq!(asked, [7; 30]);
        }
    }

    #[test]
    fn the_limit_cuts_the_last_batch_short() {
        assert_eq!(batches(8, Some(20), 1).iter().map(Vec::len).collect::<Vec<_>>(), [8, 8, 4]);
    }

    #[test]
    fn the_seed_decides_the_order() {
        assert_eq!(batches(8, None, 1), batches(8, None, 1));
        assert_ne!(batches(8, None, 1), batches(8, None, 2));
    }
}
