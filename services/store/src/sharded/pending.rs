//! Writes that wait for their group, so that the next change to a device can build on them and
//! join the same group. Only a hint: each write is still judged against the log.

use foldhash::HashMap;
use keywell_domain::{DeviceRef, HeadBytes, Version};
use smallvec::{SmallVec, smallvec};

use super::{
    Bodies,
    entry::bodies_of,
    record::{Known, Record, overlay},
};
use crate::Write;

#[derive(Default)]
pub struct Pending(HashMap<DeviceRef, Chain>);

struct Chain {
    /// Each write expects the one before.
    versions: SmallVec<[Version; 2]>,
    head: HeadBytes,
    bodies: Bodies,
}

impl Pending {
    /// Takes in a write that is likely to apply. `current` gives the version that the log has.
    pub fn add(
        &mut self,
        Write { device, change }: &Write,
        current: impl FnOnce() -> Option<Option<Version>>,
    ) {
        match self.0.get_mut(device) {
            Some(chain) if chain.versions.last() == change.expected.as_ref() => {
                chain.versions.push(change.version);
                chain.head.clone_from(&change.head);
                overlay(&mut chain.bodies, &bodies_of(change));
            }
            None if current() == Some(change.expected) => {
                let (head, versions) = (change.head.clone(), smallvec![change.version]);
                self.0.insert(device.clone(), Chain { versions, head, bodies: bodies_of(change) });
            }
            _ => {}
        }
    }

    /// A write that failed takes with it all that built on it.
    pub fn settle(&mut self, Write { device, change }: &Write, applied: bool) {
        let Some(chain) = self.0.get_mut(device) else { return };
        let Some(index) = chain.versions.iter().position(|it| *it == change.version) else {
            return;
        };
        chain.versions.remove(index);
        if !applied || chain.versions.is_empty() {
            self.0.remove(device);
        }
    }

    pub fn forget(&mut self, device: &DeviceRef) {
        self.0.remove(device);
    }

    /// The record as it will be if the writes apply.
    pub fn over(&self, device: &DeviceRef, record: Option<Record>) -> Option<Record> {
        let Some((chain, &version)) =
            self.0.get(device).and_then(|it| Some((it, it.versions.last()?)))
        else {
            return record;
        };
        let mut bodies = record.map_or_else(super::record::empty_bodies, |record| record.bodies);
        overlay(&mut bodies, &chain.bodies);
        Some(Record::new(Known { version, head: chain.head.clone(), is_ours: true }, bodies))
    }
}
