//! The transactions that waited in releases 0.1.0 and 0.2.0.
//!
//! The end has the newest entries. Older ones are in pages: JSON lists of 8 from the first release,
//! and 32 lines of JSON from the second. The front has those that are frozen for the bridge.

use std::collections::BTreeMap;

use bytes::Bytes;
use keywell_store::Registers;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    BATCH_BYTES, Target, carry_over,
    chunks::{Blob, Chunks, Content, QUEUED, delete, numbers_after, parse},
    is_carried,
};
use crate::{
    Result,
    aside::Label,
    backlog,
    front::{FRONT, Front, Frozen, Work},
    intake::arrival::marks_of,
    json::body::Body,
    queue::{Head, Item, Use},
};

const LISTS: &str = "transactions/page/";
const LINES: &str = "transactions/lines/";
const LIST_ENTRIES: u64 = 8;
const PAGE_ENTRIES: u64 = 32;
/// The frozen transactions take the numbers below this, and an entry its own plus this.
const FIRST_ENTRY: u64 = 1 << 20;

#[derive(Default, Deserialize)]
struct End {
    next: u64,
    recent: Vec<Entry>,
}

#[derive(Clone, Deserialize)]
struct Entry {
    number: u64,
    homeserver_id: String,
    received_ms: u64,
    events_digest: u64,
    rest_digest: Option<u64>,
    body: EntryBody,
}

#[derive(Clone, Deserialize)]
#[serde(untagged)]
enum EntryBody {
    Inline(String),
    Blob(Blob),
    /// It was delivered.
    Dropped(IgnoredAny),
}

#[derive(Default, Deserialize)]
struct OldFront {
    next: u64,
    cursor: Vec<u8>,
    outbox: Vec<OldFrozen>,
    source: Option<Entry>,
    #[serde(default)]
    later: Vec<(OldFrozen, Entry)>,
    garbage: Vec<Value>,
}

#[derive(Deserialize)]
struct OldFrozen {
    id: String,
    frozen_ms: u64,
    body: Content,
}

impl Entry {
    fn content(&self) -> Option<Content> {
        match &self.body {
            EntryBody::Inline(text) => Some(Content::Inline(text.clone())),
            EntryBody::Blob(blob) => Some(Content::Blob(*blob)),
            EntryBody::Dropped(_) => None,
        }
    }
}

/// Those that can be read, wherever they stand. A body can't pass for one: its quotes are escaped.
fn whole_entries(bytes: &[u8]) -> impl Iterator<Item = Entry> {
    let starts = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(br#"{"number":"#));
    starts.filter_map(|at| {
        serde_json::Deserializer::from_slice(&bytes[at..]).into_iter().next()?.ok()
    })
}

fn page_registers(page: u64) -> Vec<String> {
    let lists = PAGE_ENTRIES / LIST_ENTRIES;
    let lists = (page * lists..(page + 1) * lists).map(|list| format!("{LISTS}{list}"));
    lists.chain([format!("{LINES}{page}")]).collect()
}

struct Conversion<'a> {
    target: &'a Target,
    store: &'a dyn Registers,
    items: Vec<Item>,
    /// To be deleted once the items are stored.
    registers: Vec<String>,
    /// Bodies may have outlived the entries that named them.
    has_lost_entries: bool,
}

pub async fn convert(target: &Target, end: Option<Bytes>, front: Option<Bytes>) -> Result<()> {
    let store = &*target.store;
    let mut conversion = Conversion {
        target,
        store,
        items: Vec::new(),
        registers: Vec::new(),
        has_lost_entries: false,
    };
    let (parsed_end, parsed_front) = (
        end.as_ref().map_or(Some(End::default()), |end| parse::<End>(end)),
        front.as_ref().map_or(Some(OldFront::default()), |front| parse::<OldFront>(front)),
    );
    let mut pages = Vec::new();
    if parsed_end.is_none() || parsed_front.is_none() {
        let lists = numbers_after(store, LISTS).await?.into_iter();
        pages.extend(lists.map(|list| list * LIST_ENTRIES / PAGE_ENTRIES));
        pages.extend(numbers_after(store, LINES).await?);
        conversion.has_lost_entries = true;
    }
    let end = parsed_end.unwrap_or_else(|| {
        let recent = Vec::from_iter(whole_entries(&end.unwrap_or_default()));
        let ends = pages.iter().map(|page| (page + 1) * PAGE_ENTRIES);
        End { next: ends.chain(recent.iter().map(|it| it.number + 1)).max().unwrap_or(0), recent }
    });
    let front = parsed_front.unwrap_or_else(|| {
        let starts = pages.iter().map(|page| page * PAGE_ENTRIES);
        let first = starts.chain(end.recent.iter().map(|entry| entry.number)).min();
        OldFront { next: first.unwrap_or(end.next), ..OldFront::default() }
    });
    conversion.copy_frozen(&front).await?;
    let unfrozen = front.next + u64::from(front.source.is_some()) + front.later.len() as u64;
    for page in front.next / PAGE_ENTRIES..end.next.div_ceil(PAGE_ENTRIES) {
        conversion.copy_page(page, unfrozen, &end).await?;
    }
    conversion.store_items(if end.next == 0 { 0 } else { FIRST_ENTRY + end.next }).await?;
    conversion.keep_lost_bodies().await?;
    target.backlog.extend(|head| remember(head, &end.recent)).await
}

/// So that the homeserver's retry of one of the last is still known.
fn remember(head: &mut Head, recent: &[Entry]) {
    for Entry { homeserver_id, events_digest, rest_digest, received_ms, .. } in
        recent.iter().rev().take(8).rev()
    {
        let marks = marks_of(homeserver_id, *events_digest, *rest_digest);
        if !head.has_seen(marks[0], 0) {
            marks
                .into_iter()
                .for_each(|it| head.note_seen(it, *received_ms, Use::Transactions.marks()));
        }
    }
}

impl Conversion<'_> {
    /// The bridge may have had the first of them, which therefore keeps its ID.
    async fn copy_frozen(&mut self, old: &OldFront) -> Result<()> {
        let later = old.later.iter().map(|(frozen, entry)| (frozen, Some(entry)));
        let all =
            Vec::from_iter(old.outbox.iter().map(|it| (it, old.source.as_ref())).chain(later));
        let confirmed = self.target.store.old_bookmark().await?;
        let first = all
            .iter()
            .position(|(it, _)| Some(&it.id) == confirmed.as_ref())
            .map_or(0, |at| at + 1);
        let frozen = all.get(first).map(|(old, _)| Frozen {
            id: old.id.clone(),
            frozen_ms: old.frozen_ms,
            work: Work::Whole(first as u64..first as u64 + 1),
            bytes: 0,
            figures: None,
            cursor: None,
        });
        // It stands if a quicker replica has written it, or has delivered from it since.
        FRONT
            .over(None, Front { cursor: old.cursor.clone(), frozen, ..Front::default() })
            .write(self.store)
            .await?;
        for (number, (frozen, entry)) in all.into_iter().enumerate() {
            if number >= first {
                let id = entry.map_or("", |entry| &entry.homeserver_id);
                let item = backlog::transaction(id, false, frozen.body.read(self.store).await?);
                let at_ms = entry.map_or(frozen.frozen_ms, |entry| entry.received_ms);
                self.add(Item { number: number as u64, at_ms, ..item }).await?;
            }
            self.registers.extend(frozen.body.registers());
            self.registers
                .extend(entry.and_then(Entry::content).iter().flat_map(Content::registers));
        }
        for garbage in &old.garbage {
            let blob = Blob::deserialize(&garbage["blob"]).ok();
            self.registers.extend(blob.iter().flat_map(|blob| blob.chunks().registers()));
            self.registers.extend(garbage["page"].as_u64().map(|list| format!("{LISTS}{list}")));
            self.registers
                .extend(garbage["wide_page"].as_u64().map(|page| format!("{LINES}{page}")));
        }
        Ok(())
    }

    async fn copy_page(&mut self, page: u64, from: u64, end: &End) -> Result<()> {
        let (mut entries, mut stored) = (BTreeMap::new(), Vec::new());
        for name in page_registers(page) {
            stored.extend(self.store.read_register(&name).await?.map(|register| register.value));
        }
        let found =
            stored.iter().flat_map(|bytes| whole_entries(bytes)).chain(end.recent.iter().cloned());
        entries.extend(found.map(|entry| (entry.number, entry)));
        let mut missing = Vec::new();
        for number in from.max(page * PAGE_ENTRIES)..end.next.min((page + 1) * PAGE_ENTRIES) {
            let Some(entry) = entries.get(&number) else {
                missing.push(FIRST_ENTRY + number);
                continue;
            };
            let Some(content) = entry.content() else { continue };
            let is_from_homeserver = crate::aside::number_of(&entry.homeserver_id).is_none();
            let item = backlog::transaction(
                &entry.homeserver_id,
                is_from_homeserver,
                content.read(self.store).await?,
            );
            self.registers.extend(content.registers());
            self.add(Item { number: FIRST_ENTRY + number, at_ms: entry.received_ms, ..item })
                .await?;
        }
        if let Some(&last) = missing.last()
            && !(stored.is_empty() && is_carried(&self.target.backlog, last).await?)
        {
            let reason = format!(
                "a page of the log was damaged: {} of its transactions can't be read",
                missing.len()
            );
            Label::of_damage(reason)
                .write_to(&self.target.set_aside, stored.concat().into(), last)
                .await?;
            self.has_lost_entries = true;
        }
        self.registers.extend(page_registers(page).into_iter().filter(|_| !stored.is_empty()));
        Ok(())
    }

    async fn add(&mut self, item: Item) -> Result<()> {
        let number = item.number;
        if Body::parse(&item.body).is_ok() {
            self.items.push(item);
        } else if !is_carried(&self.target.backlog, number).await? {
            let label = Label {
                homeserver_id: backlog::homeserver_id(&item),
                ..Label::of_damage("a transaction's JSON is damaged".into())
            };
            label
                .write_to(&self.target.set_aside, item.body, xxh3_64(&number.to_le_bytes()))
                .await?;
        }
        if self.items.len() >= 1000
            || self.items.iter().map(Item::weight).sum::<usize>() >= BATCH_BYTES
        {
            self.store_items(number + 1).await?;
        }
        Ok(())
    }

    async fn store_items(&mut self, next: u64) -> Result<()> {
        let next = self.items.last().map_or(next, |last| next.max(last.number + 1));
        carry_over(&self.target.backlog, std::mem::take(&mut self.items), next).await?;
        delete(self.store, std::mem::take(&mut self.registers)).await
    }

    async fn keep_lost_bodies(&self) -> Result<()> {
        let bodies =
            if self.has_lost_entries { Chunks::all(self.store, QUEUED).await? } else { Vec::new() };
        for chunks in bodies {
            let body = chunks.read(self.store).await?;
            if !body.is_empty() {
                let label = Label::of_damage("found after a damaged page of the log".into());
                label.write_to(&self.target.set_aside, body, chunks.id).await?;
            }
            delete(self.store, chunks.registers()).await?;
        }
        Ok(())
    }
}
