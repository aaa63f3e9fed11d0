//! Devices that have changed and are not yet reported, each once, oldest first.

use std::{
    collections::{VecDeque, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use foldhash::HashMap;
use keywell_domain::{DeviceRef, HeadBytes};
use keywell_store::{Changed, Position};
use tokio::time::Instant;

/// Where a page of changes starts, and when it was read.
type Page = Arc<(Position, Instant)>;

#[derive(Default)]
pub struct Pending {
    /// Each device's latest head, if the store gave it.
    heads: HashMap<DeviceRef, Option<HeadBytes>>,
    /// With the page that first named each.
    order: VecDeque<(DeviceRef, Page)>,
}

impl Pending {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn add(&mut self, changes: Vec<Changed>, after: &Position) {
        let page = Arc::new((after.clone(), Instant::now()));
        for Changed { device, head } in changes {
            match self.heads.entry(device) {
                Entry::Occupied(mut known) => _ = known.insert(head),
                Entry::Vacant(new) => {
                    self.order.push_back((new.key().clone(), page.clone()));
                    new.insert(head);
                }
            }
        }
    }

    pub fn take(&mut self, mut has_room: impl FnMut(&DeviceRef) -> bool) -> Vec<Changed> {
        let count = self.order.iter().take_while(|(device, _)| has_room(device)).count();
        let taken = self.order.drain(..count);
        taken
            .map(|(device, _)| Changed { head: self.heads.remove(&device).flatten(), device })
            .collect()
    }

    /// Later changes will never be seen, so these heads may be out of date.
    pub fn forget_heads(&mut self) {
        self.heads.values_mut().for_each(|head| *head = None);
    }

    /// Where a restarted reader would have to begin, and the longest wait.
    pub fn oldest(&self) -> Option<(Position, Duration)> {
        self.order.front().map(|(_, page)| (page.0.clone(), page.1.elapsed()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_comes_once_with_its_latest_head_and_holds_the_cursor_until_then() {
        let changed = |id, head: u8| Changed {
            device: DeviceRef::stored("@u:hs", id),
            head: Some(HeadBytes::from_slice(&[head])),
        };
        let mut pending = Pending::default();
        pending.add(vec![changed("A", 1)], &Position::single(4));
        pending.add(vec![changed("B", 2), changed("A", 3)], &Position::single(7));
        assert_eq!(pending.oldest().unwrap().0, Position::single(4));
        assert_eq!(pending.take(|device| device.device_id() == "A"), [changed("A", 3)]);
        assert_eq!(pending.oldest().unwrap().0, Position::single(7));
    }
}
