//! Which devices each claim asks.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{Plan, Scenario, population::STRANGERS};

/// In the steady state: the share of requests for more than one device, and of unknown users.
const GROUP_SHARE: f64 = 0.1;
const STRANGER_SHARE: f64 = 0.05;

struct Stocked {
    device: u32,
    keys_left: u32,
}

/// Picks devices at random. Without top-ups, only those with a key that nobody has asked for.
pub struct Schedule {
    plan: Plan,
    stocked: Vec<Stocked>,
    max_claims: u64,
    asked: u64,
    random: Xoshiro256PlusPlus,
}

impl Schedule {
    pub fn new(plan: &Plan, max_claims: Option<u64>, held: impl Fn(u32) -> u32) -> Self {
        let stocked = (0..plan.devices).map(|device| Stocked { device, keys_left: held(device) });
        let stocked: Vec<_> = stocked.filter(|it| it.keys_left > 0 || plan.tops_up).collect();
        let keys: u64 = stocked.iter().map(|stocked| u64::from(stocked.keys_left)).sum();
        let supply = if plan.tops_up { u64::MAX } else { keys };
        Self {
            plan: plan.clone(),
            stocked,
            max_claims: supply.min(max_claims.unwrap_or(u64::MAX)),
            asked: 0,
            // So that a resumed run doesn't pick the devices of the last one again.
            random: Xoshiro256PlusPlus::seed_from_u64(plan.seed ^ keys),
        }
    }

    /// Replaces `devices` with the next request's, all different. False when none is left.
    pub fn next_batch(&mut self, devices: &mut Vec<u32>) -> bool {
        devices.clear();
        let wanted = (self.max_claims - self.asked).min(self.next_size().into()) as usize;
        match self.plan.scenario {
            Scenario::HotDevice | Scenario::Steady => self.pick_skewed(wanted, devices),
            _ => self.pick_stocked(wanted, devices),
        }
        self.asked += devices.len() as u64;
        !devices.is_empty()
    }

    /// Even in its logarithm: there are more small rooms than large ones.
    fn next_size(&mut self) -> u32 {
        let (fewest, most) = self.plan.batch;
        let is_single =
            self.plan.scenario == Scenario::Steady && !self.random.random_bool(GROUP_SHARE);
        if fewest == most || is_single {
            return fewest;
        }
        let factor = (f64::from(most) / f64::from(fewest)).powf(self.random.random());
        (f64::from(fewest) * factor).round() as u32
    }

    /// The busiest hundredth of the devices gets a fifth of the claims.
    fn pick_skewed(&mut self, size: usize, devices: &mut Vec<u32>) {
        let has_strangers = self.plan.scenario == Scenario::Steady;
        devices.extend((0..size).map(|_| {
            match has_strangers && self.random.random_bool(STRANGER_SHARE) {
                true => self.plan.devices + self.random.random_range(0..STRANGERS),
                false => {
                    (self.random.random::<f64>().powi(3) * f64::from(self.plan.devices)) as u32
                }
            }
        }));
        devices.sort_unstable();
        devices.dedup();
    }

    fn pick_stocked(&mut self, wanted: usize, devices: &mut Vec<u32>) {
        let size = self.stocked.len().min(wanted);
        for slot in 0..size {
            let picked = self.random.random_range(slot..self.stocked.len());
            self.stocked.swap(slot, picked);
            self.stocked[slot].keys_left -= u32::from(!self.plan.tops_up);
            devices.push(self.stocked[slot].device);
        }
        // Backwards, so that a removal never moves in a device that is yet to be looked at.
        for slot in (0..size).rev() {
            if self.stocked[slot].keys_left == 0 && !self.plan.tops_up {
                self.stocked.swap_remove(slot);
            }
        }
    }

    /// Ends the schedule early.
    pub fn stop(&mut self) {
        self.max_claims = self.asked;
    }

    /// The share of its keys that have been asked for.
    pub fn done(&self) -> f64 {
        self.asked as f64 / self.max_claims.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn batches(batch: u32, max_claims: Option<u64>, seed: u64) -> Vec<Vec<u32>> {
        schedule(&format!("room-join --devices 30 --batch {batch} --seed {seed}"), max_claims)
    }

    fn schedule(flags: &str, max_claims: Option<u64>) -> Vec<Vec<u32>> {
        let options = <crate::Options as clap::Parser>::parse_from(format!("- {flags}").split(' '));
        let mut schedule = Schedule::new(&Plan::new(&options).unwrap(), max_claims, |_| 7);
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
    fn with_top_ups_it_asks_for_more_than_was_loaded() {
        let asked = schedule("room-join --devices 30 --batch 30 --top-up", Some(3000));
        assert_eq!(asked.iter().map(Vec::len).collect::<Vec<_>>(), [30; 100]);
    }

    #[test]
    fn the_limit_cuts_the_last_batch_short() {
        assert_eq!(batches(8, Some(20), 1).iter().map(Vec::len).collect::<Vec<_>>(), [8, 8, 4]);
    }

    #[test]
    fn the_steady_state_is_skewed_and_has_misses() {
        let asked = schedule("steady --devices 1000 --seed 1", Some(20_000)).concat();
        let share = |range: std::ops::Range<u32>| {
            asked.iter().filter(|it| range.contains(it)).count() / 200
        };
        assert!((15..25).contains(&share(0..10)) && (4..7).contains(&share(1000..1100)));
    }

    #[test]
    fn the_seed_decides_the_order() {
        assert_eq!(batches(8, None, 1), batches(8, None, 1));
        assert_ne!(batches(8, None, 1), batches(8, None, 2));
    }
}
