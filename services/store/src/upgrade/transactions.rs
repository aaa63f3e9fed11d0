//! Turns the pages that release 0.1.0 made of waiting transactions into today's.
//!
//! Its pages were JSON lists of 8. Release 0.2.0 kept those that it found, up to the number
//! `wide_from`. It can serve beside this conversion, since it reads a queue with 0 there.

use std::collections::BTreeMap;

use keywell_domain::Version;
use serde_json::{Value as Json, json};

use crate::{Name, Races, Register, Registers, Result, Value, Versioned};

const QUEUE: Register<Json> = Register::new(Name::Moves("transactions/queue")).or_afresh();
const DELIVERY: Register<Json> = Register::new(Name::Moves("transactions/delivery")).or_afresh();
const NARROW_ENTRIES: u64 = 8;
const WIDE_ENTRIES: u64 = 32;
const PAGE_VERSION: Version = Version([0; 16]);

/// Safe to repeat and to race. It only reads a store that needs nothing, or that needs a repair.
pub async fn convert_transactions(store: &dyn Registers) -> Result<()> {
    let mut races = Races::default();
    loop {
        let (mut queue, mut delivery) = (QUEUE.read(store).await?, DELIVERY.read(store).await?);
        let mut unused = take_narrow_garbage(&mut delivery.value);
        let is_narrow = queue.value.is_object() && queue.value["wide_from"] != 0;
        if !is_narrow && unused.is_empty() {
            return Ok(());
        }
        if is_narrow {
            let delivered = delivery.value["next"].as_u64().unwrap_or(0);
            unused.extend(widen(store, &mut queue.value, delivered).await?);
        }
        // Writing the front stops a courier that would still look for the narrow pages.
        if (!is_narrow || queue.write(store).await?)
            && (!delivery.value.is_object() || delivery.write(store).await?)
        {
            for index in unused {
                store.swap(&narrow_page(index), Some(PAGE_VERSION), None).await?;
            }
            return Ok(());
        }
        races.lost().await?;
    }
}

fn narrow_page(index: u64) -> String {
    format!("transactions/page/{index}")
}

/// The narrow pages that were waiting to be deleted.
fn take_narrow_garbage(delivery: &mut Json) -> Vec<u64> {
    let Some(Json::Array(garbage)) = delivery.get_mut("garbage") else { return Vec::new() };
    let pages = garbage.extract_if(.., |item| item["page"].is_u64());
    pages.filter_map(|item| item["page"].as_u64()).collect()
}

/// Copies the narrow pages that are not delivered, and returns their indexes.
async fn widen(
    store: &dyn Registers,
    queue: &mut Json,
    delivered: u64,
) -> Result<std::ops::Range<u64>> {
    let first = queue["recent"][0]["number"].as_u64().or(queue["next"].as_u64()).unwrap_or(0);
    let narrow_end = queue["wide_from"].as_u64().unwrap_or(first).min(first);
    let pages = delivered / NARROW_ENTRIES..narrow_end.div_ceil(NARROW_ENTRIES);
    let pages_a_page = WIDE_ENTRIES / NARROW_ENTRIES;
    for wide in pages.start / pages_a_page..pages.end.div_ceil(pages_a_page) {
        let (mut entries, mut remains) = (BTreeMap::new(), Vec::new());
        for index in wide * pages_a_page..(wide + 1) * pages_a_page {
            let Some(page) = store.read_register(&narrow_page(index)).await? else { continue };
            match Vec::<Json>::decode(&page.value) {
                Ok(list) => entries.extend(list.into_iter().map(|it| (it["number"].as_u64(), it))),
                // The courier sets it aside when it misses the entries.
                Err(_) => remains.extend([&page.value[..], b"\n"].concat()),
            }
        }
        if (wide + 1) * WIDE_ENTRIES <= first {
            let lines = entries.values().flat_map(|entry| format!("{entry}\n").into_bytes());
            prepend_to_page(store, wide, lines.chain(remains).collect()).await?;
        } else if let Some(recent) = queue["recent"].as_array_mut() {
            // The queue has yet to let go of this page, and will write it whole.
            let run = (0..first).rev().map_while(|number| entries.remove(&Some(number)));
            run.for_each(|entry| recent.insert(0, entry));
        }
    }
    queue["wide_from"] = json!(0);
    Ok(pages)
}

async fn prepend_to_page(store: &dyn Registers, index: u64, lines: Vec<u8>) -> Result<()> {
    let (name, mut races) = (format!("transactions/lines/{index}"), Races::default());
    loop {
        let old = store.read_register(&name).await?;
        let later = old.as_ref().and_then(|old| old.value.get(1..)).unwrap_or_default();
        // A page's version is fixed, and a store takes the same version for a repeat. So it
        // gets its lines under another, and then its own back.
        let new = match &old {
            Some(old) if later.starts_with(&lines) && old.version == PAGE_VERSION => return Ok(()),
            Some(old) if later.starts_with(&lines) => {
                Versioned { version: PAGE_VERSION, value: old.value.clone() }
            }
            _ => Versioned::new([&[2], &lines[..], later].concat()),
        };
        store.swap(&name, old.map(|old| old.version), Some(new)).await?;
        races.lost().await?;
    }
}
