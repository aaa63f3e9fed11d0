//! The requests that share one entry, and the verdict on each of their writes and checks.

use bytes::Bytes;
use foldhash::{HashMap, HashMapExt};
use keywell_domain::{DeviceRef, OpenError, Version};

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
        let writes =
            self.requests.iter().flat_map(|it| &it.writes).map(|it| (&it.device, Want::All));
        let checks = self.requests.iter().flat_map(|it| &it.checks).map(|it| (&it.0, Want::Head));
        for (device, want) in writes.chain(checks) {
            devices.entry(device).or_insert_with(|| {
                current(state, read, device, want).unwrap_or_else(|| {
                    missing.push((device.clone(), want));
                    Current { version: None, whole: None }
                })
            });
        }
        if !missing.is_empty() {
            return Plan::Read(missing);
        }
        let (mut draft, mut own, mut outcomes) =
            (Draft::default(), Vec::new(), Vec::with_capacity(count));
        for Request { writes, checks, .. } in &self.requests {
            for write in writes {
                let Some(current) = devices.get_mut(&write.device) else { continue };
                let verdict = judge(current, write, is_full).map(|bodies| {
                    draft.add(&write.device, &write.change, &bodies);
                    own.push(bodies);
                    Outcome::Applied
                });
                outcomes.push(verdict.unwrap_or_else(|outcome| outcome));
            }
            outcomes.extend(checks.iter().map(|(device, seen)| {
                let holds = devices.get(device).is_some_and(|current| current.version == *seen);
                if holds { Outcome::Applied } else { Outcome::Conflict }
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

fn current(state: &mut State, read: &Read, device: &DeviceRef, want: Want) -> Option<Current> {
    let record = match read.get(device) {
        Some(record) => record.clone(),
        None => match state.known(device)? {
            Some(known) if known.is_ours => {
                return Some(Current { version: Some(known.version), whole: None });
            }
            known => known.map(|known| Record::new(known, state.cache.peek_bodies(device))),
        },
    };
    let Some(record) = record else {
        return Some(Current { version: None, whole: Some(Ok(empty_bodies())) });
    };
    let version = Some(record.known.version);
    if record.known.is_ours || want == Want::Head {
        return Some(Current { version, whole: None });
    }
    let record = record.cut_to(Want::All)?;
    // In its first entry, a torn read would stay torn for good.
    Some(Current {
        version,
        whole: Some(if record.is_torn() { Err(OpenError::Torn) } else { Ok(record.bodies) }),
    })
}

/// The bodies to log, or the outcome of a write that stays out of the entry.
fn judge(
    current: &mut Current,
    Write { change, .. }: &Write,
    is_full: bool,
) -> Result<Bodies, Outcome> {
    if current.version == Some(change.version) {
        return Err(Outcome::Applied);
    }
    if current.version != change.expected {
        return Err(Outcome::Conflict);
    }
    if is_full {
        return Err(Outcome::NotSent(StoreError::new(
            "too many changes wait for a trusted checkpoint: see keywell_checkpoints_total",
        )));
    }
    let whole = current.whole.clone().transpose();
    let mut bodies =
        whole.map_err(|torn| Outcome::NotSent(StoreError::new(torn)))?.unwrap_or_default();
    overlay(&mut bodies, &bodies_of(change));
    *current = Current { version: Some(change.version), whole: None };
    Ok(bodies)
}
