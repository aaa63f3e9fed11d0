//! What a device remembers of the keys that may have left it.
//!
//! A value is one private key whatever it is filed under, so every question here is put to all
//! lanes. No lane is ever removed, so the memory outlives deletions and identities.

use foldhash::{HashMap, HashMapExt};

use super::{contents::Contents, fingerprints::remember};
use crate::{
    Limits,
    format::{
        entry::{Fingerprint, StoredKey},
        tail::Fate,
    },
};

/// Stands among the spent keys of a device that has lost some of them to damage.
pub(super) const MEMORY_LOST: Fingerprint = Fingerprint::MAX;

/// What became of a one-time key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Known {
    Unclaimed,
    Spent,
}

impl Contents {
    /// The one-time keys that are held or remembered.
    pub fn one_time_values(&self) -> HashMap<Fingerprint, Known> {
        let remembered = self.stock.lanes.iter().map(|lane| lane.remembered.len());
        let mut values = HashMap::with_capacity(remembered.sum::<usize>() + 100);
        for (stock, tail) in self.stock.lanes.iter().zip(&self.tail.lanes) {
            values.extend(stock.remembered.iter().map(|value| (*value, Known::Spent)));
            for queue in [&stock.keys, &tail.keys] {
                for (entries, known) in
                    [(&queue.spent, Known::Spent), (&queue.unclaimed, Known::Unclaimed)]
                {
                    values.extend(
                        entries.iter().map(|key| (StoredKey::trusted(key).fingerprint(), known)),
                    );
                }
            }
        }
        values
    }

    /// Whether a value is or was a fallback key. Any of them may have been served: beside
    /// one-time keys or by the homeserver, that leaves no mark.
    pub fn knows_as_fallback(&self, value: Fingerprint) -> bool {
        self.tail.lanes.iter().any(|lane| lane.fallback_value() == Some(value))
            || self.fate_of_fallback(value).is_some()
    }

    /// The most final end that a value has met as a fallback key.
    pub fn fate_of_fallback(&self, value: Fingerprint) -> Option<Fate> {
        let former = self.tail.lanes.iter().flat_map(|lane| &lane.former_fallbacks);
        former.filter_map(|stored| Fate::read(*stored, value)).min()
    }

    /// Takes a lane's fallback key away, and remembers it.
    pub fn retire_fallback(&mut self, lane: usize, fate: Fate, limits: &Limits) {
        self.head.lanes[lane].fallback = None;
        let lane = &mut self.tail.lanes[lane];
        let Some(stored) = lane.fallback_value().map(|value| fate.mark(value)) else { return };
        lane.fallback = None;
        lane.former_fallbacks.retain(|earlier| *earlier != stored);
        remember(&mut lane.former_fallbacks, [stored], 0, limits);
    }

    /// Counts keys as spent in the place of [`MEMORY_LOST`]. A bridge repeats an upload until it is
    /// answered, so only the first one after the damage can hold keys that have left.
    pub fn burn(&mut self, values: impl Iterator<Item = Fingerprint>) {
        let remembered = &mut self.stock.lanes[0].remembered;
        remembered.retain(|value| *value != MEMORY_LOST);
        remembered.extend(values.take(Limits::MOST_KEYS_PER_DEVICE as usize));
        self.stock_changed = true;
    }

    /// They were never issued, so they don't take the place of spent keys in the memory.
    pub fn drop_unclaimed_keys(&mut self, limits: &Limits) {
        self.merge(limits);
        self.stock.lanes.iter_mut().for_each(|lane| lane.keys.unclaimed.clear());
    }

    /// Leaves nothing to claim, and forgets nothing.
    pub fn drop_all_keys(&mut self, limits: &Limits) {
        self.drop_unclaimed_keys(limits);
        for lane in 0..self.head.lanes.len() {
            let is_used = self.head.lanes[lane].fallback.is_some_and(|state| state.used);
            let fate = if is_used { Fate::DroppedAfterUse } else { Fate::Dropped };
            self.retire_fallback(lane, fate, limits);
        }
    }
}
