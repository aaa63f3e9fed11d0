//! Rebuilds the mailbox's two registers from what is whole.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::de::IgnoredAny;

use super::{
    Mailbox,
    index::Index,
    message::{self, Message},
    page::{PREFIX, Page},
};
use crate::{
    Result, check_repaired,
    chunks::{Bodies, note_chunk},
};

/// More numbers than lost messages can have had, so that no old receipt acknowledges a new one.
const SKIPPED_NUMBERS: u64 = 1 << 32;

impl Mailbox {
    /// Says what it did, and what is lost.
    pub(crate) async fn repair(&self) -> Result<Vec<String>> {
        let mut report = Vec::new();
        if let Some((_, edit)) = self.acks.edit_damaged().await? {
            check_repaired(edit.write(edit.draft()).await?)?;
            report.push(
                "Rebuilt the workers' acknowledgements. Workers may have to connect again, and may get \
                 some messages a second time."
                    .into(),
            );
        }
        if let Some((remains, edit)) = self.queue.edit_damaged().await? {
            let (known, mut queue) = (edit.draft(), Index::default());
            queue.pages = self.whole_pages().await?;
            let after_pages = queue.pages.last().map_or(0, |page| page.numbers.end);
            let recent = known.recent.into_iter().chain(whole_messages(&remains));
            let recent = BTreeMap::from_iter(recent.map(|message| (message.number, message)));
            queue.recent = recent.into_values().filter(|it| it.number >= after_pages).collect();
            let last = queue.recent.last().map_or(after_pages, |message| message.number);
            queue.next =
                last.max(known.next).max(self.acks.read().await?.value.end()) + SKIPPED_NUMBERS;
            report.push(format!(
                "Rebuilt the workers' queue, with {} messages. Any others that were only there are lost.",
                queue.len()
            ));
            check_repaired(edit.write(queue).await?)?;
        }
        Ok(report)
    }

    /// In order. Pages that replace each other overlap, and each message is taken only once.
    async fn whole_pages(&self) -> Result<Vec<Page>> {
        let (store, mut stored) = (&*self.store, Bodies::new());
        store.each_name(PREFIX, &mut |name| _ = note_chunk(&mut stored, PREFIX, name)).await?;
        let (shard_count, mut found) = (self.acks.read().await?.value.shard_count(), Vec::new());
        for chunks in stored.into_values() {
            let body = Bytes::from(chunks.remains(store).await?);
            if let Ok(messages @ [_, ..]) = message::decode(&body).as_deref() {
                found.push(Page { id: chunks.id, ..Page::of(messages, body.len(), shard_count) });
            }
        }
        found.sort_by_key(|page| (page.numbers.start, std::cmp::Reverse(page.numbers.end)));
        let mut pages = Vec::<Page>::new();
        for page in found {
            let end = pages.last().map_or(0, |last| last.numbers.end);
            if page.numbers.start >= end {
                pages.push(page);
            } else if page.numbers.end > end {
                let messages = self.pages.read(&page).await?;
                let later = &messages[messages.partition_point(|it| it.number < end)..];
                pages.extend(self.pages.write(later, shard_count).await?);
            }
        }
        Ok(pages)
    }
}

/// Those at the register's end, from the first place where they can all be read.
fn whole_messages(remains: &Bytes) -> Vec<Message> {
    let are_whole = |messages: &Vec<Message>| {
        let is_json = |it: &Message| serde_json::from_slice::<IgnoredAny>(&it.letter.json).is_ok();
        messages.windows(2).all(|pair| pair[0].number < pair[1].number)
            && messages.iter().all(is_json)
    };
    let mut readings =
        (0..remains.len()).filter_map(|at| message::decode(&remains.slice(at..)).ok());
    readings.find(are_whole).unwrap_or_default()
}
