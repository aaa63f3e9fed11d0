//! What the bridge can't take, kept until an operator retries or drops it.
//!
//! Items are numbered registers, and an index counts them. Each step can be finished by whoever
//! comes next, so a crash neither loses an item nor miscounts one.

use std::collections::BTreeSet;

use bytes::Bytes;
use keywell_store::{Name, Races, Register, Registers, Stored, now_ms};
use serde::{Deserialize, Serialize};

use super::{
    blob::Blob,
    front::{FrozenBody, MAX_INLINE_BYTES},
};
use crate::{Error, Result, monitor};

const INDEX: Register<Tally> = Register::new(Name::Moves("transactions/aside"));
const ITEMS: Register<Option<Item>> = Register::new(Name::Moves("transactions/aside/")).or_afresh();
/// Numbers that one listing looks at, since dropped items leave gaps.
const MAX_LOOKUPS: u64 = 2000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    /// Every item's number is in this range.
    first: u64,
    pub next: u64,
    pub items: u64,
    pub bytes: u64,
    /// The origin of the newest item, so that a repeat after a crash adds nothing.
    last_origin: String,
    /// Counted out, and perhaps not deleted yet.
    removing: Vec<u64>,
    /// While these differ, a body that the queue doesn't name may belong to a damaged page.
    pub damaged_pages: u64,
    pub salvaged_pages: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Item {
    pub label: Label,
    pub set_aside_ms: u64,
    pub body: FrozenBody,
}

/// Where an item came from, and why it is here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Label {
    /// Unique: the ID under which the bridge refused it, or the name of what is damaged.
    pub origin: String,
    pub homeserver_id: Option<String>,
    pub reason: String,
    pub is_damaged_page: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct AsideLimits {
    pub items: u64,
    /// The last item may pass it.
    pub bytes: u64,
}

impl Label {
    pub fn new(origin: String, reason: String) -> Self {
        Self { origin, homeserver_id: None, reason, is_damaged_page: false }
    }
}

impl Tally {
    /// The flag of the bound that it has reached.
    pub fn full(&self, limits: AsideLimits) -> Option<&'static str> {
        if self.items >= limits.items {
            return Some("--max-set-aside-items");
        }
        (self.bytes >= limits.bytes).then_some("--max-set-aside-bytes")
    }
}

#[derive(Clone, Copy)]
pub struct Aside<'a>(pub &'a dyn Registers);

impl Aside<'_> {
    pub async fn index(self) -> Result<Stored<Tally>> {
        Ok(INDEX.read(self.0).await?)
    }

    /// Returns once the item is durable. Fails with [`Error::AsideFull`] at the bound.
    pub async fn add(self, label: Label, body: &[u8], limits: AsideLimits) -> Result<()> {
        let mut races = Races::default();
        loop {
            let mut index = self.index().await?;
            if index.value.last_origin == label.origin {
                return Ok(());
            }
            let number = index.value.next;
            let mut slot = self.slot(number).await?;
            // One in a range of lost registers reads as damaged, though it was never written.
            let Some(item) = slot.value.as_ref().filter(|item| item.set_aside_ms > 0) else {
                if let Some(flag) = index.value.full(limits) {
                    return Err(Error::AsideFull(flag));
                }
                let body = self.keep(&label.origin, body).await?;
                slot.value = Some(Item { label: label.clone(), set_aside_ms: now_ms(), body });
                slot.write(self.0).await?;
                races.lost().await?;
                continue;
            };
            let state = &mut index.value;
            (state.next, state.items) = (number + 1, state.items + 1);
            state.bytes += item.body.len() as u64;
            state.damaged_pages += u64::from(item.label.is_damaged_page);
            state.last_origin = item.label.origin.clone();
            if index.write(self.0).await? {
                metrics::counter!(monitor::SET_ASIDE).increment(1);
                tracing::warn!(
                    id = id_of(number),
                    homeserver_id = ?item.label.homeserver_id,
                    reason = item.label.reason,
                    "set aside: see `keywell transactions list`" );
                if item.label.origin == label.origin {
                    return Ok(());
                }
            }
            races.lost().await?;
        }
    }

    async fn keep(self, origin: &str, body: &[u8]) -> Result<FrozenBody> {
        Ok(match body.len() {
            // Damaged bytes could grow sixfold as JSON.
            ..=MAX_INLINE_BYTES
                if serde_json::from_slice::<serde::de::IgnoredAny>(body).is_ok() =>
            {
                FrozenBody::Inline(String::from_utf8_lossy(body).into())
            }
            _ => FrozenBody::Blob(Blob::write_kept(self.0, origin, body).await?),
        })
    }

    /// Up to `limit` items from number `from`, and where the next page starts.
    pub async fn list(self, from: u64, limit: usize) -> Result<(Vec<(u64, Item)>, Option<u64>)> {
        let index = self.index().await?.value;
        let start = from.max(index.first);
        let mut items = Vec::new();
        for number in start..index.next {
            if items.len() == limit || number - start == MAX_LOOKUPS {
                return Ok((items, Some(number)));
            }
            items.extend(self.counted(&index, number).await?.map(|item| (number, item)));
        }
        Ok((items, None))
    }

    pub async fn item(self, number: u64) -> Result<Option<(Label, Bytes)>> {
        match self.counted(&self.index().await?.value, number).await? {
            Some(item) => Ok(Some((item.label, item.body.read(self.0).await?))),
            None => Ok(None),
        }
    }

    /// Deletes items, and returns the numbers of those that there were.
    pub async fn remove(self, numbers: &[u64]) -> Result<Vec<u64>> {
        let (mut removed, mut races) = (Vec::new(), Races::default());
        loop {
            let mut index = self.index().await?;
            self.delete(&index.value.removing).await?;
            let state = &mut index.value;
            state.removing.clear();
            for &number in numbers {
                if let Some(item) = self.counted(state, number).await? {
                    state.items = state.items.saturating_sub(1);
                    state.bytes = state.bytes.saturating_sub(item.body.len() as u64);
                    state.removing.push(number);
                }
            }
            if state.removing.is_empty() {
                // A write in doubt may have done it.
                return Ok(removed);
            }
            removed.clone_from(&state.removing);
            for _ in 0..MAX_LOOKUPS {
                if state.first == state.next || self.counted(state, state.first).await?.is_some() {
                    break;
                }
                state.first += 1;
            }
            if index.write(self.0).await? {
                return self.delete(&removed).await.map(|()| removed);
            }
            races.lost().await?;
        }
    }

    /// Counts the items again if the index is damaged, and says so.
    pub async fn repair(self) -> Result<Option<String>> {
        let mut index = INDEX.or_afresh().read(self.0).await?;
        if index.remains.is_none() {
            return Ok(None);
        }
        let (prefix, mut numbers) = (ITEMS.name.text(), BTreeSet::new());
        let mut note = |name: &str| numbers.extend(name[prefix.len()..].parse::<u64>());
        self.0.each_name(prefix, &mut note).await?;
        index.value.first = numbers.first().copied().unwrap_or(0);
        for number in numbers {
            index.value.next = number + 1;
            if let Some(item) = self.slot(number).await?.value {
                index.value.items += 1;
                index.value.bytes += item.body.len() as u64;
            }
        }
        index.write(self.0).await?;
        Ok(Some(format!(
            "Rebuilt the list of what is set aside, with {} items.",
            index.value.items
        )))
    }

    /// Notes that the bodies of so many damaged pages have been looked for.
    pub async fn mark_salvaged(self, pages: u64) -> Result<()> {
        Ok(INDEX
            .update(self.0, |index| index.salvaged_pages = index.salvaged_pages.max(pages))
            .await?)
    }

    async fn delete(self, numbers: &[u64]) -> Result<()> {
        for number in numbers {
            let slot = self.slot(*number).await?;
            let Some(item) = &slot.value else { continue };
            if let FrozenBody::Blob(blob) = item.body {
                blob.delete(self.0).await?;
            }
            slot.remove(self.0).await?;
        }
        Ok(())
    }

    async fn counted(self, index: &Tally, number: u64) -> Result<Option<Item>> {
        if !(index.first..index.next).contains(&number) || index.removing.contains(&number) {
            return Ok(None);
        }
        Ok(self.slot(number).await?.value)
    }

    /// A damaged item stays one, so that it can be shown and dropped.
    async fn slot(self, number: u64) -> Result<Stored<Option<Item>>> {
        let mut slot = ITEMS.at(number).read(self.0).await?;
        if let Some(remains) = slot.remains.take() {
            let (origin, reason) = (id_of(number), "it was damaged while it was set aside".into());
            let body = FrozenBody::Inline(String::from_utf8_lossy(&remains).into());
            slot.value = Some(Item { label: Label::new(origin, reason), set_aside_ms: 0, body });
        }
        Ok(slot)
    }
}

/// An item's name for operators.
pub fn id_of(number: u64) -> String {
    format!("aside-{number}")
}

pub fn number_of(id: &str) -> Option<u64> {
    id.strip_prefix("aside-")?.parse().ok()
}
