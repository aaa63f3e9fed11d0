//! What a reader has lately reported, so that a late notice can't put an older count after it.

use foldhash::HashMap;
use keywell_domain::DeviceRef;
use keywell_store::{MAX_DISORDER, Position};

const MAX_DEVICES: usize = 200_000;

pub struct Reported {
    /// Each device's revision, and the last position at which a lower one can be announced.
    revisions: HashMap<DeviceRef, (u64, Position)>,
    /// A notice up to here may be older than a report that is not remembered.
    unsure_until: Position,
    swept: Position,
}

impl Reported {
    /// For a reader that starts at `position`, and can't know what was reported before.
    pub fn starting_at(position: Position) -> Self {
        let unsure_until = position.saturating_add(MAX_DISORDER);
        Self { revisions: HashMap::default(), unsure_until, swept: position }
    }

    pub fn add(&mut self, device: &DeviceRef, revision: u64, announced: Position) {
        let until = announced.saturating_add(MAX_DISORDER);
        if let Some(known) = self.revisions.get_mut(device) {
            *known = (revision.max(known.0), until.max(known.1));
        } else if self.revisions.len() < MAX_DEVICES {
            self.revisions.insert(device.clone(), (revision, until));
        } else {
            self.unsure_until = self.unsure_until.max(until);
        }
    }

    pub fn has(&self, name: &str, revision: u64) -> bool {
        self.revisions.get(name).is_some_and(|(reported, _)| *reported >= revision)
    }

    /// Whether [`Self::has`] knows of every report that could outdate a notice at `position`.
    pub fn is_sure_of(&self, position: Position) -> bool {
        position > self.unsure_until
    }

    pub fn forget_until(&mut self, settled: Position) {
        if settled >= self.swept.saturating_add(MAX_DISORDER / 2) {
            self.swept = settled;
            self.revisions.retain(|_, (_, until)| *until > settled);
        }
    }
}
