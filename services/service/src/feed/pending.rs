//! Devices that were noticed and not yet reported, each once, oldest first.

use std::{collections::VecDeque, time::Duration};

use foldhash::HashMap;
use keywell_domain::{DeviceRef, FormatError, Head};
use keywell_store::{Mention, Position};
use tokio::time::Instant;

use super::reported::Reported;

/// How long to wait for word that a write has landed, before reading the device.
const PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(25);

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
    /// A head that its writer vouched for, and that is newer than any reported.
    pub landed: Option<Head>,
    /// The lowest revision that may become `landed`. `None` if only a read will do.
    trusted_from: Option<u64>,
    waiting_since: Instant,
    look_at: Instant,
}

pub struct Pending {
    devices: HashMap<DeviceRef, Noticed>,
    order: VecDeque<DeviceRef>,
    /// Only on a shared store. The embedded one's notices follow their writes, and reads are cheap.
    reported: Option<Reported>,
}

impl Pending {
    pub fn new(is_shared: bool, start: Position) -> Self {
        let reported = is_shared.then(|| Reported::starting_at(start));
        Self { devices: HashMap::default(), order: VecDeque::new(), reported }
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// Takes in a mention from a notice at `position`, while all up to `settled` have been seen.
    pub fn note(
        &mut self,
        Mention { name, revision, landed }: Mention<'_>,
        position: Position,
        settled: Position,
    ) -> Result<(), FormatError> {
        let Some(landed) = landed else { return self.announce(name, revision, position) };
        // It may overtake the first mention.
        if landed.announced > settled {
            self.announce(name, revision, landed.announced)?;
        }
        if let Some(noticed) = self.devices.get_mut(name)
            && noticed.trusted_from.is_some_and(|lowest| revision >= lowest)
        {
            noticed.landed = Some(Head::decode(landed.head)?);
            noticed.trusted_from = Some(revision + 1);
        }
        Ok(())
    }

    fn announce(
        &mut self,
        name: &str,
        revision: u64,
        position: Position,
    ) -> Result<(), FormatError> {
        if self.reported.as_ref().is_some_and(|reported| reported.has(name, revision)) {
            return Ok(());
        }
        let now = Instant::now();
        let Some(noticed) = self.devices.get_mut(name) else {
            let is_sure = self.reported.as_ref().is_some_and(|it| it.is_sure_of(position));
            let noticed = Noticed {
                position,
                highest_revision: revision,
                highest_position: position,
                highest_since: now,
                has_news: false,
                landed: None,
                trusted_from: is_sure.then_some(revision),
                waiting_since: now,
                look_at: if is_sure { now + PATIENCE } else { now },
            };
            self.push(DeviceRef::from_bytes(name.as_bytes())?, noticed);
            return Ok(());
        };
        noticed.position = noticed.position.min(position);
        noticed.has_news |= revision != noticed.highest_revision;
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
    ) -> Vec<(DeviceRef, Noticed)> {
        let (now, mut due) = (Instant::now(), Vec::new());
        for _ in 0..self.order.len() {
            let Some(device) = self.order.pop_front() else { break };
            let noticed = &self.devices[&device];
            if noticed.look_at > now && noticed.landed.is_none() {
                self.order.push_back(device);
            } else if has_room(&device) {
                due.extend(self.devices.remove_entry(&device));
            } else {
                self.order.push_front(device);
                break;
            }
        }
        due
    }

    /// Notes that the reader is given this revision of a device.
    pub fn report(&mut self, device: &DeviceRef, revision: u64, noticed: &Noticed) {
        if let Some(reported) = &mut self.reported {
            reported.add(device, revision, noticed.highest_position);
        }
    }

    /// Puts back a device whose last write has not landed. The longer that takes, the rarer the looks.
    pub fn look_again(&mut self, device: DeviceRef, noticed: Noticed) {
        let pause = if noticed.trusted_from.is_some() { PATIENCE } else { FIRST_PAUSE };
        let noticed = Noticed {
            position: noticed.highest_position,
            has_news: false,
            landed: None,
            trusted_from: noticed.trusted_from.map(|_| noticed.highest_revision),
            waiting_since: noticed.highest_since,
            look_at: Instant::now() + pause.max(noticed.highest_since.elapsed() / 2),
            ..noticed
        };
        self.push(device, noticed);
    }

    pub fn settle(&mut self, settled: Position) {
        self.reported.iter_mut().for_each(|reported| reported.forget_until(settled));
    }

    /// The notices up to `resume` will never be seen, so only reads can be trusted for now.
    pub fn skip_to(&mut self, resume: Position) {
        self.reported.iter_mut().for_each(|reported| *reported = Reported::starting_at(resume));
        for noticed in self.devices.values_mut() {
            (noticed.landed, noticed.trusted_from) = (None, None);
        }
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

#[cfg(test)]
mod tests {
    use keywell_store::{Landed, MAX_DISORDER};

    use super::*;

    const NAME: &str = "@u:hs\0D";
    const SURE: Position = MAX_DISORDER + 100;

    fn vouch(pending: &mut Pending, revision: u8, announced: Position) {
        let head = [1, revision, 0, 1, 0, 0, 0];
        let landed = Some(Landed { announced, head: &head });
        let mention = Mention { name: NAME, revision: revision.into(), landed };
        pending.note(mention, announced + 1, 0).unwrap();
    }

    /// The revision that each due device would be reported at without a read.
    fn report(pending: &mut Pending) -> Vec<Option<u64>> {
        let due = pending.take_due(|_| true).into_iter();
        due.map(|(device, noticed)| {
            pending.report(&device, noticed.highest_revision, &noticed);
            noticed.landed.as_ref().map(Head::revision)
        })
        .collect()
    }

    #[test]
    fn a_late_word_never_follows_a_newer_count() {
        let mut pending = Pending::new(true, 0);
        vouch(&mut pending, 7, SURE);
        vouch(&mut pending, 6, SURE + 1);
        assert_eq!(report(&mut pending), [Some(7)]);
        vouch(&mut pending, 5, SURE + 2);
        assert_eq!(pending.len(), 0);
    }

    #[test]
    fn a_reader_that_just_resumed_reads_instead_of_trusting() {
        let mut pending = Pending::new(true, 0);
        vouch(&mut pending, 6, MAX_DISORDER);
        assert_eq!(report(&mut pending), [None]);
    }
}
