//! What a replica remembers of a log's devices beyond their unsaved heads.
//!
//! Heads are kept apart from bodies, so that however small the cache is, a write finds the version
//! that its read saw.

use foldhash::fast::RandomState;
use keywell_domain::{DeviceRef, HeadBytes};
use lru::LruCache;

use super::{
    Bodies,
    record::{Known, STOCK},
};
use crate::excerpt::Excerpt;

/// A head, with its name and its place in the map.
const HEAD_BYTES: usize = 220;
const BODIES_OVERHEAD: usize = 320;
/// A row is then read for every eighth claim, and five times as many devices fit as whole.
const EXCERPT_KEYS: usize = 8;
/// With its name and its place in the map.
const EXCERPT_BYTES: usize = 1100;

pub struct Cache {
    /// `None` for a device that has no record.
    heads: LruCache<DeviceRef, Option<Known>, RandomState>,
    bodies: LruCache<DeviceRef, Bodies, RandomState>,
    body_bytes: usize,
    /// What is left of bodies that had to go.
    excerpts: LruCache<DeviceRef, Excerpt, RandomState>,
}

/// The memory that one log's cache may take.
#[derive(Clone, Copy)]
pub struct Room {
    pub head_bytes: usize,
    pub body_bytes: usize,
}

fn weight(bodies: &Bodies) -> usize {
    // An eighth more, for the allocator's rounding.
    BODIES_OVERHEAD + bodies.iter().flatten().map(|body| body.len() * 9 / 8).sum::<usize>()
}

impl Cache {
    pub fn new() -> Self {
        Self {
            heads: LruCache::unbounded_with_hasher(RandomState::default()),
            bodies: LruCache::unbounded_with_hasher(RandomState::default()),
            body_bytes: 0,
            excerpts: LruCache::unbounded_with_hasher(RandomState::default()),
        }
    }

    pub fn head(&mut self, device: &DeviceRef) -> Option<Option<Known>> {
        self.heads.get(device).cloned()
    }

    pub fn set_head(&mut self, device: DeviceRef, known: Option<Known>) {
        self.heads.put(device, known);
    }

    pub fn forget_head(&mut self, device: &DeviceRef) {
        self.heads.pop(device);
    }

    pub fn bodies(&mut self, device: &DeviceRef) -> Bodies {
        self.bodies.get(device).cloned().unwrap_or_default()
    }

    /// Doesn't count as a use.
    pub fn peek_bodies(&self, device: &DeviceRef) -> Bodies {
        self.bodies.peek(device).cloned().unwrap_or_default()
    }

    pub fn excerpt(&mut self, device: &DeviceRef) -> Option<&Excerpt> {
        self.excerpts.get(device)
    }

    pub fn change_bodies(&mut self, device: &DeviceRef, change: impl FnOnce(&mut Bodies)) {
        self.excerpts.pop(device);
        let before = self.bodies.pop(device);
        self.body_bytes -= before.as_ref().map_or(0, weight);
        let mut bodies = before.unwrap_or_default();
        change(&mut bodies);
        if bodies.iter().any(Option::is_some) {
            self.body_bytes += weight(&bodies);
            self.bodies.put(device.clone(), bodies);
        }
    }

    /// Excerpts may take half of the room for bodies. `dirty_head` gives the heads that aren't here.
    pub fn shrink_to<'a>(
        &mut self,
        room: Room,
        dirty_head: impl Fn(&DeviceRef) -> Option<&'a HeadBytes>,
    ) {
        while self.heads.len() > room.head_bytes / HEAD_BYTES {
            self.heads.pop_lru();
        }
        while self.body_bytes + self.excerpts.len() * EXCERPT_BYTES > room.body_bytes {
            if self.body_bytes <= room.body_bytes / 2 {
                self.excerpts.pop_lru();
            } else if let Some((device, bodies)) = self.bodies.pop_lru() {
                self.body_bytes -= weight(&bodies);
                let clean_head = || Some(&self.heads.peek(&device)?.as_ref()?.head);
                if let Some((head, stock)) =
                    dirty_head(&device).or_else(clean_head).zip(bodies[STOCK].as_ref())
                    && let Some(excerpt) = Excerpt::of(head, stock, EXCERPT_KEYS)
                {
                    self.excerpts.put(device, excerpt);
                }
            }
        }
    }
}
