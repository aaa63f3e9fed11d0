//! The workers' messages of release 0.2.0. Their acknowledgements stay as they are.
//!
//! The index has a version and a revision; the next number, a count of sweeps, and the counts of
//! transactions and of pages; each transaction's digest (8) and time; each page; the newest messages.

use bytes::Bytes;
use keywell_domain::{FormatError, Reader};
use serde::de::IgnoredAny;

use super::{
    Target, carry_over,
    chunks::{Chunks, delete},
    is_carried,
};
use crate::{
    Result,
    aside::Label,
    json::letters::label_of,
    queue::{Item, Use},
};

const PAGES: &str = "messages/page/";
/// As in a repair: so that no old receipt acknowledges a new message.
const SKIPPED_NUMBERS: u64 = 1 << 32;

#[derive(Default)]
struct Index {
    next: u64,
    /// Newest first.
    seen: Vec<(u64, u64)>,
    /// Each with its first number.
    pages: Vec<(u64, Chunks)>,
    recent: Vec<Item>,
}

impl Index {
    fn decode(bytes: &Bytes) -> Result<Self, FormatError> {
        let reader = &mut Reader::new(bytes);
        reader.format_version(1)?;
        let [_revision, next, _sweeps, seen, pages] = numbers(reader)?;
        let mut index = Self { next, ..Self::default() };
        for _ in 0..seen {
            index.seen.push((u64::from_le_bytes(*reader.array()?), reader.varint()?));
        }
        for _ in 0..pages {
            let id = u64::from_le_bytes(*reader.array()?);
            // Then a stamp, and four numbers about its recipients.
            let [first, _span, _count, bytes, ..] = numbers::<9>(reader)?;
            index.pages.push((first, Chunks { prefix: PAGES, id, bytes: bytes as u32 as usize }));
        }
        Ok(Self { recent: decode(&bytes.slice_ref(reader.rest()))?, ..index })
    }

    /// From the pages that there are, and the messages at the end of a damaged index.
    async fn salvage(target: &Target, remains: &Bytes) -> Result<Self> {
        let mut index = Self::default();
        for page in Chunks::all(&*target.store, PAGES).await? {
            let messages = decode(&page.read(&*target.store).await?).unwrap_or_default();
            index.pages.push((messages.first().map_or(0, |first| first.number), page));
            index.next = index.next.max(messages.last().map_or(0, |last| last.number));
        }
        index.pages.sort_by_key(|(first, _)| *first);
        let mut readings = (0..remains.len()).filter_map(|at| decode(&remains.slice(at..)).ok());
        index.recent = readings.next().unwrap_or_default();
        index.next =
            index.next.max(index.recent.last().map_or(0, |last| last.number)) + SKIPPED_NUMBERS;
        Ok(index)
    }
}

fn numbers<const N: usize>(reader: &mut Reader<'_>) -> Result<[u64; N], FormatError> {
    let mut numbers = [0; N];
    numbers.iter_mut().try_for_each(|number| reader.varint().map(|read| *number = read))?;
    Ok(numbers)
}

/// Each has its number, its time in ms, its user's hash (8), its lists, and the JSON as bytes.
fn decode(bytes: &Bytes) -> Result<Vec<Item>, FormatError> {
    let (mut reader, mut messages) = (Reader::new(bytes), Vec::<Item>::new());
    while !reader.rest().is_empty() {
        let [number, at_ms] = numbers(&mut reader)?;
        let (key, label) = (u64::from_le_bytes(*reader.array()?), label_of(reader.byte()?));
        let body = bytes.slice_ref(reader.text()?.as_bytes());
        let is_in_order = messages.last().is_none_or(|last| last.number < number);
        if !is_in_order || serde_json::from_slice::<IgnoredAny>(&body).is_err() {
            return Err(FormatError::Damaged("a message"));
        }
        messages.push(Item { number, at_ms, key, label, body });
    }
    Ok(messages)
}

pub async fn convert(target: &Target, stored: &Bytes) -> Result<()> {
    let (store, queue) = (&*target.store, &target.messages);
    let index = match Index::decode(stored) {
        Ok(index) => index,
        Err(_) => Index::salvage(target, stored).await?,
    };
    for (first, page) in index.pages {
        let bytes = page.read(store).await?;
        match decode(&bytes).as_deref() {
            Ok(messages @ [.., last]) => {
                carry_over(queue, messages.into(), last.number + 1).await?
            }
            _ if is_carried(queue, first).await? => {}
            _ => {
                let label = Label::of_damage("a page of messages for workers is damaged".into());
                label.write_to(&target.set_aside, bytes, page.id).await?;
            }
        }
        delete(store, page.registers()).await?;
    }
    let remember = |head: &mut crate::queue::Head| {
        for &(mark, at_ms) in index.seen.iter().rev() {
            if !head.has_seen(mark, 0) {
                head.note_seen(mark, at_ms, Use::Messages.marks());
            }
        }
    };
    queue.extend(remember).await?;
    carry_over(queue, index.recent, index.next).await
}
