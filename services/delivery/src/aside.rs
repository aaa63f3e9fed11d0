//! What the bridge can't take, and what was found damaged.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use keywell_store::{Races, now_ms};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Result, monitor,
    queue::{Batch, Item, Page, Progress, Queue, Readers, Sieve, Use, Verdict},
};

/// Why an item is here, and what becomes of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Label {
    pub homeserver_id: Option<String>,
    pub reason: String,
    pub fate: Fate,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// It is offered to the bridge again, ever more rarely.
    Retried,
    /// It waits for an operator, since it harms the bridge or is damaged.
    #[default]
    Kept,
    /// The same, and a retry gives its messages to the workers.
    ForWorkers,
}

impl Label {
    pub fn of(item: &Item) -> Self {
        serde_json::from_slice(&item.label).unwrap_or_default()
    }

    pub fn of_damage(reason: String) -> Self {
        Self { homeserver_id: None, reason, fate: Fate::Kept }
    }

    pub fn on(&self, body: Bytes) -> Item {
        let label = serde_json::to_vec(self).unwrap_or_default().into();
        Item { at_ms: now_ms(), label, body, ..Item::default() }
    }

    /// Returns the item's number, unless it was set aside before under the same `mark`. It waits for
    /// no other append, and the next round of upkeep sees to the bound.
    pub async fn write_to(&self, queue: &Queue, body: Bytes, mark: u64) -> Result<Option<u64>> {
        let (batch, mut number) = (Batch::of(vec![self.on(body)], mark), None);
        queue.extend(|head| number = batch.add_to(head, Use::SetAside).or(number)).await?;
        if let Some(number) = number {
            metrics::counter!(monitor::SET_ASIDE).increment(1);
            tracing::warn!(
                id = id_of(number),
                homeserver_id = ?self.homeserver_id,
                reason = self.reason,
                "set aside: see `keywell transactions list`"
            );
        }
        Ok(number)
    }
}

/// That of a transaction which was sent under this ID.
pub fn mark_of(id: &str) -> u64 {
    xxh3_64(id.as_bytes())
}

/// An item's name for operators.
pub fn id_of(number: u64) -> String {
    format!("aside-{number}")
}

pub fn number_of(id: &str) -> Option<u64> {
    id.strip_prefix("aside-")?.parse().ok()
}

/// Items leave one by one, so nobody has any progress to keep.
pub struct NoReaders;

impl Progress for NoReaders {
    fn has(&self, _: &Item) -> bool {
        false
    }

    fn covers(&self, _: &Range<u64>) -> bool {
        false
    }

    fn stamp(&self, _: &Range<u64>) -> u64 {
        0
    }

    fn end(&self) -> u64 {
        0
    }
}

#[async_trait]
impl Readers for NoReaders {
    async fn progress(&self) -> Result<Arc<dyn Progress>> {
        Ok(Arc::new(Self))
    }
}

/// Removes these items, or gives them a new label.
struct Chosen<'a>(&'a BTreeSet<u64>, Option<&'a Label>);

impl Sieve for Chosen<'_> {
    fn judge(&self, page: &Page) -> Verdict {
        if self.0.range(page.numbers.clone()).next().is_some() {
            Verdict::Open
        } else {
            Verdict::Keep
        }
    }

    fn pass(&self, item: &Item) -> Option<Item> {
        match self.0.contains(&item.number) {
            true => {
                self.1.map(|label| Item { label: label.on(Bytes::new()).label, ..item.clone() })
            }
            false => Some(item.clone()),
        }
    }
}

/// Returns the numbers of those that there were.
pub async fn remove(queue: &Arc<Queue>, numbers: &[u64]) -> Result<Vec<u64>> {
    let (mut left, mut races) =
        (held(queue, numbers.iter().copied().collect()).await?, Races::default());
    let found = Vec::from_iter(left.iter().copied());
    while !left.is_empty() {
        if queue.trim(&Chosen(&left, None), None).await?.cut.is_empty() {
            races.lost().await?;
        }
        left = held(queue, left).await?;
    }
    queue.sweep().await.map(|()| found)
}

pub async fn relabel(queue: &Arc<Queue>, number: u64, label: &Label) -> Result<()> {
    queue.head.read().await?;
    queue.trim(&Chosen(&[number].into(), Some(label)), None).await.map(drop)
}

async fn held(queue: &Arc<Queue>, mut numbers: BTreeSet<u64>) -> Result<BTreeSet<u64>> {
    queue.head.read().await?;
    let mut found = BTreeSet::new();
    while let Some(&first) = numbers.first() {
        let slice = queue.read(first).await?;
        found.extend(slice.iter().map(|item| item.number).filter(|it| numbers.contains(it)));
        numbers.retain(|number| !slice.is_last && *number >= slice.end);
    }
    Ok(found)
}
