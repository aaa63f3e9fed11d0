//! The requests that share one entry, and the verdict on each of their writes and checks.

use bytes::Bytes;
use foldhash::{HashMap, HashMapExt};
use keywell_domain::{Change, DeviceRef, Head, HeadBytes, Listing, OpenError, Version};

use super::{
    Bodies, empty_bodies,
    entry::{Draft, bodies_of},
    log::{Failure, Request},
    pending::Pending,
    record::{Record, Want, overlay},
    state::State,
};
use crate::{Outcome, StoreError, Write};

type Read = HashMap<DeviceRef, Option<Record>>;

#[derive(Default)]
pub struct Group {
    requests: Vec<Request>,
    pub bytes: usize,
}

pub enum Plan {
    /// These must be read first.
    Read(Vec<(DeviceRef, Want)>),
    Ready {
        /// They hold if the entry lands or, without one, if the state is current.
        outcomes: Vec<Outcome>,
        /// Its heads, its bodies, and the bodies of each write in it.
        entry: Option<(Bytes, Bytes, Vec<Bodies>)>,
    },
}

/// A device as the writes of the group so far leave it.
struct Current {
    version: Option<Version>,
    /// The cells that its first entry must carry, unless it has had one.
    whole: Option<Result<Bodies, OpenError>>,
    /// Its head, while that is only in a row from before these logs.
    unlogged_head: Option<HeadBytes>,
}

impl Current {
    fn logged(version: Option<Version>) -> Self {
        Self { version, whole: None, unlogged_head: None }
    }
}

pub fn size_of_write(write: &Write) -> usize {
    write.device.as_str().len() + write.change.written_bytes()
}

impl Group {
    pub fn add(&mut self, request: Request) {
        self.bytes += request.writes.iter().map(size_of_write).sum::<usize>();
        self.requests.push(request);
    }

    /// `read` has records that were read since the state last moved.
    pub fn plan(&self, state: &mut State, read: &Read, is_full: bool) -> Plan {
        let count = self.requests.iter().map(|it| it.writes.len() + it.checks.len()).sum();
        let (mut devices, mut missing) = (HashMap::with_capacity(count), Vec::new());
        let writes = self.requests.iter().flat_map(|it| &it.writes).map(|it| &it.device);
        let checks = self.requests.iter().flat_map(|it| &it.checks).map(|it| &it.0);
        for device in writes.chain(checks) {
            devices.entry(device).or_insert_with(|| {
                current(state, read, device).unwrap_or_else(|| {
                    missing.push((device.clone(), Want::All));
                    Current::logged(None)
                })
            });
        }
        if !missing.is_empty() {
            return Plan::Read(missing);
        }
        let (mut draft, mut own, mut outcomes) =
            (Draft::default(), Vec::new(), Vec::with_capacity(count));
        let mut log = |current: &mut Current, device: &DeviceRef, change: &Change| {
            let logged = bodies_to_log(current, change, is_full).map(|bodies| {
                draft.add(device, change, &bodies);
                own.push(bodies);
            });
            logged.map_or_else(Outcome::NotSent, |()| Outcome::Applied)
        };
        for Request { writes, checks, .. } in &self.requests {
            outcomes.extend(writes.iter().map(|Write { device, change }| {
                match devices.get_mut(device) {
                    Some(current) if current.version == Some(change.version) => Outcome::Applied,
                    Some(it) if it.version == change.expected => log(it, device, change),
                    _ => Outcome::Conflict,
                }
            }));
            outcomes.extend(checks.iter().map(|(device, seen)| match devices.get_mut(device) {
                Some(current) if current.version == *seen => match adoption(current) {
                    Some(change) => log(current, device, &change),
                    None => Outcome::Applied,
                },
                _ => Outcome::Conflict,
            }));
        }
        Plan::Ready { outcomes, entry: draft.finish().map(|(heads, bodies)| (heads, bodies, own)) }
    }

    pub fn settle(&self, pending: &mut Pending, outcomes: &Result<Vec<Outcome>, Failure>) {
        let mut outcomes = outcomes.iter().flatten();
        for Request { writes, checks, .. } in &self.requests {
            for write in writes {
                pending.settle(write, outcomes.next() == Some(&Outcome::Applied));
            }
            outcomes.by_ref().take(checks.len()).for_each(drop);
        }
    }

    pub fn answer(self, outcomes: Result<Vec<Outcome>, Failure>) {
        let mut outcomes = outcomes.map(Vec::into_iter);
        for Request { writes, checks, reply } in self.requests {
            let own = outcomes.as_mut().map(|all| all.take(writes.len() + checks.len()).collect());
            reply.send(own.map_err(|failure| failure.clone())).ok();
        }
    }
}

fn current(state: &mut State, read: &Read, device: &DeviceRef) -> Option<Current> {
    let record = match read.get(device) {
        Some(record) => record.clone(),
        None => match state.known(device)? {
            Some(known) if known.is_ours => return Some(Current::logged(Some(known.version))),
            known => known.map(|known| Record::new(known, state.cache.peek_bodies(device))),
        },
    };
    let Some(record) = record else {
        return Some(Current { whole: Some(Ok(empty_bodies())), ..Current::logged(None) });
    };
    let version = Some(record.known.version);
    if record.known.is_ours {
        return Some(Current::logged(version));
    }
    let record = record.cut_to(Want::All)?;
    // In its first entry, a torn read would stay torn for good.
    let whole = if record.is_torn() { Err(OpenError::Torn) } else { Ok(record.bodies) };
    Some(Current { version, whole: Some(whole), unlogged_head: Some(record.known.head) })
}

/// Puts a row from before these logs into them as it is, since an answer is about to rest on it.
/// It may show a write of release 0.1.0 that surfaced after another replica had cached the row.
fn adoption(current: &Current) -> Option<Change> {
    let head = current.unlogged_head.clone()?;
    Some(Change {
        expected: current.version,
        version: current.version?,
        revision: Head::decode(&head).ok()?.revision(),
        head,
        tail: None,
        stock: None,
        device_keys: None,
        listing: Listing::Unchanged,
        is_news: true,
    })
}

/// For a change whose condition holds.
fn bodies_to_log(
    current: &mut Current,
    change: &Change,
    is_full: bool,
) -> Result<Bodies, StoreError> {
    if is_full {
        return Err(StoreError::new(
            "too many changes wait for a trusted checkpoint: see keywell_checkpoints_total",
        ));
    }
    let mut bodies =
        current.whole.clone().transpose().map_err(StoreError::new)?.unwrap_or_default();
    overlay(&mut bodies, &bodies_of(change));
    *current = Current::logged(Some(change.version));
    Ok(bodies)
}
