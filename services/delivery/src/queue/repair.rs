//! Damage. A page is mended by whoever meets it, and a head by `keywell repair`.

use std::{cmp::Reverse, ops::Range};

use bytes::Bytes;
use keywell_domain::FormatError;

use super::{
    Head, Item, Page, Queue, Use, item,
    pages::{self, Contents},
};
use crate::{Error, Result, aside::Label, check_repaired};

/// More numbers than lost items can have had, so that no old receipt or ID names a new one.
const SKIPPED_NUMBERS: u64 = 1 << 32;

impl Use {
    fn title(self) -> &'static str {
        ["the transaction log", "the workers' queue", "the list of what is set aside"]
            [self as usize]
    }
}

impl Queue {
    /// A page's items, and whether those are all. The remains of others are set aside first.
    /// `listed` is the page itself, or its volume.
    pub(super) async fn open(&self, page: &Page, listed: &Page) -> Result<(Vec<Item>, bool)> {
        match self.pages.read(page).await {
            // After a repair, its first items may be in the page before it too.
            Ok(Contents::Items(items)) => {
                let own = items.iter().filter(|item| page.numbers.contains(&item.number));
                return Ok((own.cloned().collect(), true));
            }
            Ok(Contents::Pages(_)) | Err(Error::Damaged(_)) => {}
            Err(error) => return Err(error),
        }
        let (mut items, remains) = item::salvage(&self.pages.remains(page.place).await?);
        self.check_is_listed(listed).await?;
        items.retain(|item| page.numbers.contains(&item.number));
        let lost = page.load.items.saturating_sub(items.len() as u64);
        if lost > 0 {
            let reason = format!(
                "a page of {} is damaged: {lost} of its items can't be read",
                self.purpose.title()
            );
            self.keep_remains(remains.into(), reason, page.place.digest).await?;
            if self.purpose == Use::Messages {
                crate::workers::count_messages("set_aside", lost as usize);
            }
        }
        Ok((items, false))
    }

    /// A page that was replaced is gone, which looks like damage.
    async fn check_is_listed(&self, page: &Page) -> Result<()> {
        let head = self.head.read().await?;
        let is_listed = head.value.pages.iter().any(|it| it.place == page.place);
        is_listed.then_some(()).ok_or(FormatError::Damaged("a page that was replaced").into())
    }

    /// Not through a group of appends, since that may be what is waiting for this.
    async fn keep_remains(&self, remains: Bytes, reason: String, mark: u64) -> Result<()> {
        let set_aside = self.set_aside.as_deref().unwrap_or(self);
        Label::of_damage(reason).write_to(set_aside, remains, mark).await.map(drop)
    }

    /// What a damaged volume listed.
    pub(super) async fn find_pages_of(&self, volume: &Page) -> Result<Vec<Page>> {
        self.check_is_listed(volume).await?;
        let head = self.head.latest();
        let is_listed =
            |id| !head.value.is_free(id) && head.value.garbage.iter().all(|it| it.id != id);
        let mut ids = self.pages.all_ids().await?;
        ids.retain(|id| is_listed(*id));
        tracing::error!(
            queue = self.purpose.label(),
            "a list of pages is damaged, and is built anew"
        );
        self.whole_pages(&ids, &volume.numbers).await
    }

    /// In order. Pages that replace each other overlap, and each item is taken only once.
    async fn whole_pages(&self, ids: &[u64], numbers: &Range<u64>) -> Result<Vec<Page>> {
        let mut found = Vec::new();
        for id in ids {
            let Some(place) = self.pages.find(*id).await? else { continue };
            let bytes = self.pages.remains(place).await?;
            if !matches!(pages::decode(&bytes), Ok(Contents::Pages(_)))
                && let items @ [first, ..] = &item::salvage(&bytes).0[..]
                && numbers.contains(&first.number)
            {
                found.push(Page::of_items(place, items, self.shard_count()));
            }
        }
        found.sort_by_key(|page| {
            (page.numbers.start, Reverse(page.numbers.end), Reverse(page.place.id))
        });
        let mut end = 0;
        found.retain_mut(|page| {
            let is_new = page.numbers.end > end;
            page.numbers.start = page.numbers.start.max(end);
            end = end.max(page.numbers.end);
            is_new
        });
        Ok(found)
    }

    /// Rebuilds the head if it is damaged, and then says what it did.
    pub async fn repair(&self) -> Result<Option<String>> {
        let Some((remains, edit)) = self.head.edit_damaged().await? else { return Ok(None) };
        let (known, ids) = (edit.draft(), self.pages.all_ids().await?);
        let pages = self.whole_pages(&ids, &(0..u64::MAX)).await?;
        let mut head = Head { pages, ..Head::default() };
        head.next_id = ids.iter().max().map_or(0, |last| last + 1).max(known.next_id);
        let listed = foldhash::HashSet::from_iter(head.pages.iter().map(|page| page.place.id));
        head.strays = ids.into_iter().filter(|id| !listed.contains(id)).collect();
        let after_pages = head.pages.last().map_or(0, |page| page.numbers.end);
        head.recent = item::salvage(&remains).0.into_iter().chain(known.recent).collect();
        head.recent.retain(|item| item.number >= after_pages);
        head.recent.sort_by_key(|item| item.number);
        head.recent.dedup_by_key(|item| item.number);
        let last = head.recent.last().map_or(after_pages, |item| item.number);
        head.next =
            last.max(known.next).max(self.readers.progress().await?.end()) + SKIPPED_NUMBERS;
        head.allowance = known.allowance;
        let (title, items) = (self.purpose.title(), head.load().items);
        self.pages.skip_to(head.next_id);
        if head.pages.len() > super::upkeep::PAGES_A_VOLUME {
            for some in std::mem::take(&mut head.pages).chunks(super::upkeep::PAGES_A_VOLUME) {
                let volume = self.pages.write_volume(some).await?;
                head.adopt(volume.iter().map(|volume| volume.place.id));
                head.pages.extend(volume);
            }
        }
        check_repaired(edit.write(head).await?)?;
        Ok(Some(format!(
            "Rebuilt {title}, with {items} items. Any others that were only in its head are lost."
        )))
    }
}
