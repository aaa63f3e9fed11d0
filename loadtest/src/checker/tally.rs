//! What went into each device, and what came out.

use std::ops::Range;

use super::Checker;

/// Keys are numbered from 0, in the order of their upload.
#[derive(Clone, Default)]
pub struct Tally {
    /// Those below this were sent, and those below `stored` were acknowledged.
    pub offered: u32,
    pub stored: u32,
    /// One past the highest that came.
    pub next: u32,
    pub received: u32,
    /// Claims that gave no key, and may have spent one.
    pub in_doubt: u32,
}

impl Checker<'_> {
    /// Takes it that earlier runs gave a device so many keys in all.
    pub fn restore(&mut self, device: u32, stored: u32) {
        self.tallies[device as usize] = Tally { offered: stored, stored, ..Tally::default() };
    }

    /// Takes it that an earlier run got all but `held` of a device's keys.
    pub fn resume(&mut self, device: u32, held: u32) {
        let tally = &mut self.tallies[device as usize];
        tally.received = tally.stored.saturating_sub(held);
        tally.next = tally.received;
    }

    /// The numbers to upload next: `count` new ones, or those of a failed upload again.
    pub fn offer(&mut self, device: u32, count: u32) -> Range<u32> {
        let tally = &mut self.tallies[device as usize];
        if tally.offered == tally.stored {
            tally.offered += count;
        }
        tally.stored..tally.offered
    }

    pub fn acknowledge(&mut self, device: u32) {
        let tally = &mut self.tallies[device as usize];
        tally.stored = tally.offered;
    }

    pub fn stored(&self, device: u32) -> u32 {
        self.tallies[device as usize].stored
    }

    pub fn received(&self, device: u32) -> u32 {
        self.tallies[device as usize].received
    }

    /// What a device holds if no request that failed had any effect.
    pub fn held(&self, device: u32) -> u32 {
        self.tallies[device as usize].stored.saturating_sub(self.received(device))
    }

    pub fn least_held(&self, device: u32) -> u32 {
        self.held(device).saturating_sub(self.tallies[device as usize].in_doubt)
    }

    pub fn most_held(&self, device: u32) -> u32 {
        self.tallies[device as usize].offered - self.received(device)
    }
}
