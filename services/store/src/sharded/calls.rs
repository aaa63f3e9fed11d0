//! What can be asked of a log. Its owner answers, or else the replica that asks.

use futures_util::future::join_all;
use keywell_domain::{DeviceRef, HeadBytes, Listing};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    group::size_of_write,
    layout::gap,
    log::{Check, Failure, Log},
    node::Node,
    record::{Record, Want},
    state::State,
};
use crate::{ErrorKind, Outcome, Result, StoreError, Totals, Write, fitting};

/// Of writes in one request to a log.
const REQUEST_BYTES: usize = 256 << 10;

pub trait Call: Serialize + DeserializeOwned + Send + Sync {
    const TAG: u8;
    type Reply: Reply + Serialize + DeserializeOwned + Send;

    fn run(self, node: &Node) -> impl Future<Output = Self::Reply> + Send;

    /// The reply if the owner gave none, unless the call can just be made again.
    fn unanswered(&self, _: &StoreError) -> Option<Self::Reply> {
        None
    }

    /// Makes a reply smaller before it is sent.
    fn abridge(_: &mut Self::Reply) {}
}

pub trait Reply {
    /// Whether the replica that gave it is failing.
    fn is_failure(&self) -> bool;

    /// Whether any of it has met a closed log.
    fn is_final(&self) -> bool;
}

impl<T> Reply for Result<T> {
    fn is_failure(&self) -> bool {
        self.is_err()
    }

    fn is_final(&self) -> bool {
        matches!(self, Err(error) if error.kind == ErrorKind::Final)
    }
}

impl Reply for Outcome {
    fn is_failure(&self) -> bool {
        matches!(self, Self::Unknown(_))
    }

    fn is_final(&self) -> bool {
        matches!(self, Self::Unknown(it) | Self::NotSent(it) if it.kind == ErrorKind::Final)
    }
}

impl<T: Reply> Reply for Vec<T> {
    fn is_failure(&self) -> bool {
        self.iter().all(T::is_failure)
    }

    fn is_final(&self) -> bool {
        self.iter().any(T::is_final)
    }
}

/// An item of a call, which goes to the log of its device.
pub trait Addressed {
    fn device(&self) -> &DeviceRef;
}

impl Addressed for DeviceRef {
    fn device(&self) -> &DeviceRef {
        self
    }
}

impl Addressed for Write {
    fn device(&self) -> &DeviceRef {
        &self.device
    }
}

impl Addressed for Check {
    fn device(&self) -> &DeviceRef {
        &self.0
    }
}

/// Acts on the items of each key together, and answers in the items' order.
pub async fn in_parts<T, K: Copy + PartialEq, R, F: Future<Output = Vec<R>>>(
    items: impl Iterator<Item = T>,
    key_of: impl Fn(&T) -> K,
    act: impl Fn(K, Vec<T>) -> F,
) -> Vec<R> {
    let (mut parts, mut order) = (Vec::<(K, Vec<T>)>::new(), Vec::new());
    for item in items {
        let key = key_of(&item);
        let part = parts.iter().position(|(known, _)| *known == key).unwrap_or_else(|| {
            parts.push((key, Vec::new()));
            parts.len() - 1
        });
        parts[part].1.push(item);
        order.push(part);
    }
    let results = join_all(parts.into_iter().map(|(key, part)| act(key, part))).await;
    let mut results = Vec::from_iter(results.into_iter().map(Vec::into_iter));
    order.into_iter().filter_map(|part| results[part].next()).collect()
}

impl Node {
    async fn on_logs<'a, T: Addressed, R, F: Future<Output = Vec<R>>>(
        &'a self,
        items: Vec<T>,
        act: impl Fn(&'a Log, Vec<T>) -> F,
    ) -> Vec<R> {
        let log_of = |item: &T| self.shared.layout.log_of(item.device());
        in_parts(items.into_iter(), log_of, |log, part| act(&self.logs[log], part)).await
    }
}

#[derive(Serialize, Deserialize)]
pub struct Load {
    pub devices: Vec<DeviceRef>,
    pub want: Want,
    pub is_peek: bool,
}

impl Call for Load {
    const TAG: u8 = 1;
    type Reply = Vec<Result<Option<Record>>>;

    async fn run(self, node: &Node) -> Self::Reply {
        let Self { devices, want, is_peek } = self;
        node.on_logs(devices, |log, part| async move { log.load(&part, want, is_peek).await }).await
    }

    fn abridge(reply: &mut Self::Reply) {
        reply.iter_mut().flatten().flatten().for_each(Record::abridge);
    }
}

#[derive(Serialize, Deserialize)]
pub struct Replace {
    pub writes: Vec<Write>,
}

impl Call for Replace {
    const TAG: u8 = 2;
    type Reply = Vec<Outcome>;

    async fn run(self, node: &Node) -> Self::Reply {
        node.on_logs(self.writes, |log, mut writes| {
            log.note_use();
            let mut requests = Vec::new();
            while !writes.is_empty() {
                let count = fitting(writes.iter().map(size_of_write), REQUEST_BYTES);
                let rest = writes.split_off(count);
                let submitted = log.submit(std::mem::replace(&mut writes, rest), Vec::new());
                requests.push(async move { outcomes(submitted.await, count) });
            }
            async move { join_all(requests).await.concat() }
        })
        .await
    }

    fn unanswered(&self, error: &StoreError) -> Option<Self::Reply> {
        Some(vec![Outcome::Unknown(error.clone()); self.writes.len()])
    }
}

fn outcomes(answer: Result<Vec<Outcome>, Failure>, count: usize) -> Vec<Outcome> {
    answer.unwrap_or_else(|failure| vec![failure.into(); count])
}

#[derive(Serialize, Deserialize)]
pub struct Verify {
    pub checks: Vec<Check>,
}

impl Call for Verify {
    const TAG: u8 = 3;
    type Reply = Vec<Result<bool>>;

    async fn run(self, node: &Node) -> Self::Reply {
        node.on_logs(self.checks, |log, checks| {
            let (count, submitted) = (checks.len(), log.submit(Vec::new(), checks));
            async move {
                let verdict = |outcome| match outcome {
                    Outcome::NotSent(error) | Outcome::Unknown(error) => Err(error),
                    outcome => Ok(outcome == Outcome::Applied),
                };
                outcomes(submitted.await, count).into_iter().map(verdict).collect()
            }
        })
        .await
    }
}

/// A dirty device's head, and the entry that wrote it.
pub type DirtyHead = (HeadBytes, u64);

/// The devices of a log that have appeared or gone since its mark, in order.
#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub log: usize,
    pub after: String,
    pub prefix: String,
    pub limit: usize,
}

impl Call for Listed {
    const TAG: u8 = 4;
    type Reply = Result<Vec<(DeviceRef, DirtyHead)>>;

    async fn run(self, node: &Node) -> Self::Reply {
        let log = node.logs.get(self.log).ok_or_else(|| gap(self.log))?;
        log.when_current(|state| {
            let listed = state.listed_after(&self.after);
            let listed = listed.take_while(|(device, _)| device.as_str().starts_with(&self.prefix));
            let page = listed.take(self.limit);
            page.map(|(device, it)| (device.clone(), (it.head, it.position))).collect()
        })
        .await
    }
}

/// For each device its log's mark, and if it is dirty, its head and whether [`Listed`] has it.
#[derive(Serialize, Deserialize)]
pub struct Overlay {
    pub devices: Vec<DeviceRef>,
}

impl Call for Overlay {
    const TAG: u8 = 5;
    type Reply = Vec<Result<(u64, Option<(DirtyHead, bool)>)>>;

    async fn run(self, node: &Node) -> Self::Reply {
        node.on_logs(self.devices, |log, devices| async move {
            let of = |state: &State, device| {
                let is_listed = state.listing(device) != Listing::Unchanged;
                let dirty = state.dirty(device).map(|it| ((it.head, it.position), is_listed));
                Ok((state.mark, dirty))
            };
            let found = async {
                // `Listed` may have been answered by a replica that knew of a later mark.
                let mark = log.directory().await?.mark;
                log.when_current(|state| {
                    state.evict(mark);
                    devices.iter().map(|it| of(state, it)).collect()
                })
                .await
            };
            found.await.unwrap_or_else(|error| vec![Err(error); devices.len()])
        })
        .await
    }
}

#[derive(Serialize, Deserialize)]
pub struct Sum {
    pub log: usize,
}

impl Call for Sum {
    const TAG: u8 = 6;
    type Reply = Result<Totals>;

    async fn run(self, node: &Node) -> Self::Reply {
        let log = node.logs.get(self.log).ok_or_else(|| gap(self.log))?;
        log.when_current(|state| state.totals.clone()).await
    }
}

impl Log {
    async fn when_current<T>(&self, read: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.note_use();
        self.sync().await?;
        self.with_state(read).ok_or_else(|| StoreError::new("a log's state is being built anew"))
    }
}
