//! Devices that were noticed and not yet reported, each once, oldest first.

use std::{collections::VecDeque, time::Duration};

use foldhash::HashMap;
use keywell_domain::{DeviceRef, FormatError};
use keywell_store::Position;
use tokio::time::Instant;

const PATIENCE_STEP: Duration = Duration::from_millis(20);
const MAX_PATIENCE: Duration = Duration::from_secs(3);

/// What the notices say of one device.
///
/// A writer reads revision n before it announces n + 1, so only the highest revision can still be
/// on its way.
pub struct Noticed {
    /// The earliest notice that is not dealt with.
    position: Position,
    pub highest_revision: u64,
    highest_position: Position,
    pub highest_since: Instant,
    /// An earlier write has landed, and is not reported yet.
    pub has_news: bool,
    waiting_since: Instant,
    look_at: Instant,
}

#[derive(Default)]
pub struct Pending {
    devices: HashMap<DeviceRef, Noticed>,
    order: VecDeque<DeviceRef>,
    /// How long a write usually takes to land after its notice. An earlier look wastes a read.
    patience: Duration,
}

impl Pending {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn note(
        &mut self,
        name: &str,
        revision: u64,
        position: Position,
        now: Instant,
    ) -> Result<(), FormatError> {
        let Some(noticed) = self.devices.get_mut(name) else {
            let noticed = Noticed {
                position,
                highest_revision: revision,
                highest_position: position,
                highest_since: now,
                has_news: false,
                waiting_since: now,
                look_at: now + self.patience,
            };
            self.push(DeviceRef::from_bytes(name.as_bytes())?, noticed);
            return Ok(());
        };
        noticed.position = noticed.position.min(position);
        noticed.has_news |= revision != noticed.highest_revision;
        noticed.look_at = noticed.look_at.min(now + self.patience);
        if revision > noticed.highest_revision {
            (noticed.highest_revision, noticed.highest_position) = (revision, position);
            noticed.highest_since = now;
        }
        Ok(())
    }

    /// Takes the oldest devices that are due a look, while `has_room` allows.
    pub fn take_due(
        &mut self,
        mut has_room: impl FnMut(&DeviceRef) -> bool,
    ) -> (Vec<DeviceRef>, Vec<Noticed>) {
        let (now, mut due) = (Instant::now(), (Vec::new(), Vec::new()));
        for _ in 0..self.order.len() {
            let Some(device) = self.order.pop_front() else { break };
            if self.devices[&device].look_at > now {
                self.order.push_back(device);
            } else if has_room(&device) {
                due.1.extend(self.devices.remove(&device));
                due.0.push(device);
            } else {
                self.order.push_front(device);
                break;
            }
        }
        due
    }

    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Waits longer while over a tenth of the looks come too early, and less otherwise.
    pub fn learn(&mut self, looks: usize, too_early: usize) {
        self.patience = match too_early > 1 + looks / 10 {
            true => (self.patience * 3 / 2 + PATIENCE_STEP).min(MAX_PATIENCE),
            false if looks > 0 => self.patience * 7 / 8,
            false => self.patience,
        };
    }

    /// Puts back a device whose last write has not landed. The longer that takes, the rarer the looks.
    pub fn look_again(&mut self, device: DeviceRef, noticed: Noticed) {
        let noticed = Noticed {
            position: noticed.highest_position,
            has_news: false,
            waiting_since: noticed.highest_since,
            look_at: Instant::now() + (noticed.highest_since.elapsed() / 2).max(self.patience),
            ..noticed
        };
        self.push(device, noticed);
    }

    /// The earliest notice that a restarted reader would need, and the longest wait.
    pub fn oldest(&self) -> Option<(Position, Duration)> {
        let all = self.devices.values().map(|noticed| (noticed.position, noticed.waiting_since));
        let (position, since) = all.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1)))?;
        Some((position, since.elapsed()))
    }

    fn push(&mut self, device: DeviceRef, noticed: Noticed) {
        self.order.push_back(device.clone());
        self.devices.insert(device, noticed);
    }
}
