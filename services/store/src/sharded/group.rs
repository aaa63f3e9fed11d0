//! The requests that share one append, and the verdict on each of their writes and checks.

use bytes::Bytes;
use foldhash::{HashMap, HashMapExt};
use keywell_domain::{Change, DeviceRef, Head, HeadBytes, Listing, OpenError, Version};

use super::{
    Bodies, Database,
    entry::{Draft, bodies_of},
    log::{Check, Failure, Request},
    pending::Pending,
    record::{Record, Want, empty_bodies, overlay},
    state::State,
};
use crate::{Outcome, StoreError, Write};

pub type Read = HashMap<DeviceRef, Option<Record>>;

#[derive(Default)]
pub struct Group {
    pub requests: Vec<Request>,
    pub bytes: usize,
}

pub enum Plan {
    /// These must be read first.
    Read(Vec<(DeviceRef, Want)>),
    Ready {
        /// They hold if the entry lands or, without one, if the state is current. Items that did
        /// not fit into the entry have none.
        outcomes: Vec<Outcome>,
        /// Its heads, its bodies, and the bodies of each write in it.
        entry: Option<(Bytes, Bytes, Vec<Bodies>)>,
    },
}

enum Item<'a> {
    Write(&'a Write),
    Check(&'a Check),
}

impl<'a> Item<'a> {
    fn device(&self) -> &'a DeviceRef {
        match self {
            Self::Write(Write { device, .. }) | Self::Check((device, _)) => device,
        }
    }
}

/// What is left to do of a group, and under which bounds.
#[derive(Clone, Copy)]
pub struct Rest {
    /// The items before this one have their outcomes.
    pub from: usize,
    /// An entry takes no further item at this size. The size of the writes doesn't tell it, since
    /// a device's first entry carries all its cells.
    pub entry_bytes: usize,
    /// Too many changes wait for a checkpoint.
    pub is_full: bool,
}

/// A device as the writes of the group so far leave it.
struct Current {
    version: Option<Version>,
    /// The cells that its first entry must carry, unless it has had one.
    whole: Option<Result<Bodies, OpenError>>,
    /// Its head, while that is only in a row from before these logs.
    unlogged_head: Option<HeadBytes>,
    /// Its head, once that is in the totals.
    counted_head: Option<HeadBytes>,
}

impl Current {
    const ABSENT: Self =
        Self { version: None, whole: None, unlogged_head: None, counted_head: None };

    fn logged(version: Version, head: HeadBytes) -> Self {
        Self { version: Some(version), counted_head: Some(head), ..Self::ABSENT }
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

    pub fn item_count(&self) -> usize {
        self.requests.iter().map(|it| it.writes.len() + it.checks.len()).sum()
    }

    fn items(&self) -> impl Iterator<Item = Item<'_>> {
        self.requests.iter().flat_map(|Request { writes, checks, .. }| {
            writes.iter().map(Item::Write).chain(checks.iter().map(Item::Check))
        })
    }

    /// Of each item, in order.
    pub fn devices(&self) -> impl Iterator<Item = &DeviceRef> {
        self.items().map(|item| item.device())
    }

    /// `read` has records that were read since the state last moved.
    pub fn plan(&self, database: &dyn Database, state: &State, read: &Read, rest: Rest) -> Plan {
        let count = self.item_count() - rest.from;
        let (mut devices, mut missing) = (HashMap::with_capacity(count), Vec::new());
        state.cache.prefetch(self.devices().skip(rest.from));
        for device in self.devices().skip(rest.from) {
            devices.entry(device).or_insert_with(|| {
                current(state, read, device).unwrap_or_else(|| {
                    missing.push((device.clone(), Want::All));
                    Current::ABSENT
                })
            });
        }
        if !missing.is_empty() {
            return Plan::Read(missing);
        }
        let (mut draft, mut own, mut outcomes) =
            (Draft::default(), Vec::new(), Vec::with_capacity(count));
        if let Some(count) = self.requests.iter().find_map(|request| request.count.as_ref()) {
            count.add_to(&mut draft, database, state);
        }
        if let Some(counted) = state.counted.max(draft.counted) {
            for (device, current) in &mut devices {
                if current.unlogged_head.is_some() && counted.has(database.token_of(device)) {
                    current.counted_head.clone_from(&current.unlogged_head);
                }
            }
        }
        for item in self.items().skip(rest.from) {
            let mut log = |current: &mut Current, change: &Change| {
                let logged = bodies_to_log(current, change, rest.is_full).map(|bodies| {
                    draft.totals.replace(current.counted_head.as_deref(), &change.head);
                    *current = Current::logged(change.version, change.head.clone());
                    draft.add(item.device(), change, &bodies);
                    own.push(bodies);
                });
                logged.map_or_else(Outcome::NotSent, |()| Outcome::Applied)
            };
            outcomes.push(match (&item, devices.get_mut(item.device())) {
                (Item::Write(Write { change, .. }), Some(current)) => match current.version {
                    version if version == Some(change.version) => Outcome::Applied,
                    version if version == change.expected => log(current, change),
                    _ => Outcome::Conflict,
                },
                (Item::Check((_, seen)), Some(current)) if current.version == *seen => {
                    match adoption(current) {
                        Some(change) => log(current, &change),
                        None => Outcome::Applied,
                    }
                }
                _ => Outcome::Conflict,
            });
            if draft.bytes() >= rest.entry_bytes {
                break;
            }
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
        for Request { writes, checks, reply, .. } in self.requests {
            let own = outcomes.as_mut().map(|all| all.take(writes.len() + checks.len()).collect());
            reply.send(own.map_err(|failure| failure.clone())).ok();
        }
    }
}

fn current(state: &State, read: &Read, device: &DeviceRef) -> Option<Current> {
    let record = match read.get(device) {
        Some(record) => record.clone(),
        None => match state.known(device)? {
            Some(known) if known.is_ours => {
                return Some(Current::logged(known.version, known.head));
            }
            known => known.map(|known| Record::new(known, state.bodies(device))),
        },
    };
    let Some(record) = record else {
        return Some(Current { whole: Some(Ok(empty_bodies())), ..Current::ABSENT });
    };
    let version = Some(record.known.version);
    if record.known.is_ours {
        return Some(Current::logged(record.known.version, record.known.head));
    }
    let record = record.cut_to(Want::All)?;
    // In its first entry, a torn read would stay torn for good.
    let whole = if record.is_torn() { Err(OpenError::Torn) } else { Ok(record.bodies) };
    Some(Current {
        version,
        whole: Some(whole),
        unlogged_head: Some(record.known.head),
        counted_head: None,
    })
}

/// Puts a row from before these logs into them as it is, since an answer is about to rest on it.
/// It may show a write from before them that surfaced after another replica had cached the row.
fn adoption(current: &Current) -> Option<Change> {
    unchanged(current.version?, current.unlogged_head.clone()?)
}

/// The change that leaves a record as it is, unless its head is damaged.
pub fn unchanged(version: Version, head: HeadBytes) -> Option<Change> {
    Some(Change {
        expected: Some(version),
        version,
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
fn bodies_to_log(current: &Current, change: &Change, is_full: bool) -> Result<Bodies, StoreError> {
    if is_full {
        return Err(StoreError::new(
            "too many changes wait for a trusted checkpoint: see keywell_checkpoints_total",
        ));
    }
    let changed = bodies_of(change);
    // One that mends a torn row needs none of its cells.
    let whole = current.whole.clone().filter(|_| changed.iter().any(Option::is_none));
    let mut bodies = whole.transpose().map_err(StoreError::new)?.unwrap_or_default();
    overlay(&mut bodies, &changed);
    Ok(bodies)
}
