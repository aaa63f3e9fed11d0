//! Removes items from anywhere in a queue, by writing their pages again without them. That also
//! joins small pages, and mends damaged ones.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use foldhash::HashSet;

use super::{
    Head, Item, Load, Page, Queue, item,
    page::{PAGE_BYTES, Place},
    pages::Contents,
};
use crate::{Error, Result};

/// Neighbours that were opened are joined until they have this.
const JOINED_BYTES: usize = PAGE_BYTES / 2;
/// That one call reads, beside its last page.
const READ_BYTES: usize = 32 << 20;
/// A call takes no further volume beyond this, so that the head has room to list it.
const MAX_GARBAGE: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Keep,
    Drop,
    Open,
    /// Open it only to join it with a neighbour.
    Join,
}

/// Says what stays.
pub trait Sieve: Send + Sync {
    /// Of a volume too, whose pages are judged unless it is kept.
    fn judge(&self, page: &Page) -> Verdict;

    /// What is left of an item in a page that was opened, or in the head.
    fn pass(&self, item: &Item) -> Option<Item>;

    /// For [`Page::stamp`].
    fn stamp(&self, _numbers: &Range<u64>) -> Option<u64> {
        None
    }
}

#[derive(Default)]
pub struct Trimmed {
    /// The items of opened pages that were removed or changed, as they were.
    pub cut: Vec<Item>,
    /// The number at which it stopped, unless it got through the queue.
    pub stopped_at: Option<u64>,
}

/// Pages to put in the place of others.
pub(super) struct Swap<'a> {
    pub old: &'a [Page],
    pub new: &'a [Page],
    /// Every page before and after, with those in volumes.
    pub before: Vec<Place>,
    pub after: Vec<Place>,
}

pub(super) fn places(lists: &[&[Page]]) -> Vec<Place> {
    lists.iter().copied().flatten().map(|page| page.place).collect()
}

impl Swap<'_> {
    /// Does nothing unless the old pages still stand, and says whether they did.
    pub fn apply_to(&self, head: &mut Head) -> bool {
        let [before, after] = [&self.before, &self.after].map(HashSet::<_>::from_iter);
        let written = self.after.iter().filter(|place| !before.contains(place)).map(|it| it.id);
        let start = head.position_of(self.old);
        let Some(start) = start.filter(|_| written.clone().all(|id| head.is_free(id))) else {
            return false;
        };
        head.adopt(written);
        head.pages.splice(start..start + self.old.len(), self.new.iter().cloned());
        head.garbage.extend(self.before.iter().filter(|place| !after.contains(place)));
        head.allowance = head.allowance.with(head.load(), u64::min);
        true
    }
}

struct Pass<'a> {
    queue: &'a Arc<Queue>,
    sieve: &'a dyn Sieve,
    /// What is still to be freed, if it is to stop then.
    wanted: Option<Load>,
    read_bytes: usize,
    cut: Vec<Item>,
    stopped_at: Option<u64>,
}

/// Neighbouring pages that were opened, and what is left of them.
#[derive(Default)]
struct Run {
    old: Vec<Page>,
    kept: Vec<Item>,
    is_changed: bool,
}

impl Queue {
    /// Goes by the newest head that this replica has seen, and ends once it has freed `wanted`.
    pub async fn trim(
        self: &Arc<Self>,
        sieve: &dyn Sieve,
        wanted: Option<Load>,
    ) -> Result<Trimmed> {
        let head = self.head.latest();
        let (Head { pages, recent, next_id, .. }, mut trimmed) = (&head.value, Trimmed::default());
        self.pages.skip_to(*next_id);
        let mut pass =
            Pass { queue: self, sieve, wanted, read_bytes: 0, cut: Vec::new(), stopped_at: None };
        let (volumes, loose) = pages.split_at(pages.partition_point(|page| page.is_volume));
        let sections = volumes.chunks(1).filter(|it| sieve.judge(&it[0]) != Verdict::Keep);
        for old in Vec::from_iter(sections).into_iter().chain([loose]) {
            let first = old.first().map_or(0, |page| page.numbers.start);
            let volume = old.first().filter(|page| page.is_volume);
            if self.head.latest().value.garbage.len() > MAX_GARBAGE {
                self.sweep().await?;
            }
            let sifted = match volume {
                Some(volume) => pass.sift_volume(volume).await,
                None => pass.sift(old, None).await.map(|new| (new, Vec::new(), Vec::new())),
            };
            let (new, listed, relisted) = match sifted {
                Err(Error::Damaged(_)) => {
                    return Ok(Trimmed { stopped_at: Some(first), ..trimmed });
                }
                sifted => sifted?,
            };
            let (before, after) = (places(&[old, &listed]), places(&[&new, &relisted]));
            let (swap, mut cut) =
                (Swap { old, new: &new, before, after }, std::mem::take(&mut pass.cut));
            let in_head = if volume.is_none() { pass.sift_recent(recent) } else { BTreeMap::new() };
            if new != old || !in_head.is_empty() {
                let change =
                    |head: &mut Head| (swap.apply_to(head), replace_recent(head, &in_head));
                let (has_swapped, replaced) = self.head.edit().await?.update(change).await?;
                if !has_swapped {
                    pass.stopped_at = Some(first);
                }
                cut.retain(|_| has_swapped);
                trimmed.cut.extend(cut.into_iter().chain(replaced));
            }
            if pass.stopped_at.is_some() {
                break;
            }
        }
        Ok(Trimmed { stopped_at: pass.stopped_at, ..trimmed })
    }
}

/// By number: an item as it was, and what is left of it.
type Replacements = BTreeMap<u64, (Item, Option<Item>)>;

/// Returns those that it found, as they were.
fn replace_recent(head: &mut Head, replacements: &Replacements) -> Vec<Item> {
    let mut replaced = Vec::new();
    let recent = std::mem::take(&mut head.recent).into_iter().filter_map(|item| {
        let Some((_, left)) = replacements.get(&item.number).filter(|(old, _)| *old == item) else {
            return Some(item);
        };
        replaced.push(item);
        left.clone()
    });
    head.recent = recent.collect();
    head.allowance = head.allowance.with(head.load(), u64::min);
    replaced
}

impl Pass<'_> {
    fn stops_at(&mut self, number: u64) -> bool {
        if self.wanted == Some(Load::default()) || self.read_bytes >= READ_BYTES {
            self.stopped_at.get_or_insert(number);
        }
        self.stopped_at.is_some()
    }

    /// The volume that takes its place, and the pages of the old one and the new.
    async fn sift_volume(&mut self, volume: &Page) -> Result<(Vec<Page>, Vec<Page>, Vec<Page>)> {
        let (listed, is_whole) = match self.queue.pages.read(volume).await {
            Ok(Contents::Pages(pages)) => (pages.to_vec(), true),
            Ok(Contents::Items(_)) | Err(Error::Damaged(_)) => {
                (self.queue.find_pages_of(volume).await?, false)
            }
            Err(error) => return Err(error),
        };
        let relisted = self.sift(&listed, Some(volume)).await?;
        let mut new = match is_whole && relisted == listed {
            true => Some(volume.clone()),
            false => self.queue.pages.write_volume(&relisted).await?,
        };
        if relisted.iter().all(|page| self.sieve.stamp(&page.numbers) == Some(page.stamp)) {
            new.iter_mut().for_each(|volume| self.stamp(volume));
        }
        Ok((Vec::from_iter(new), listed, relisted))
    }

    /// Fails as damaged if another replica has replaced them meanwhile.
    async fn sift(&mut self, pages: &[Page], volume: Option<&Page>) -> Result<Vec<Page>> {
        let (mut new, mut run) = (Vec::new(), Run::default());
        for (index, page) in pages.iter().enumerate() {
            let verdict = self.sieve.judge(page);
            let is_loose =
                |next: &Page| matches!(self.sieve.judge(next), Verdict::Open | Verdict::Join);
            let is_opened = match verdict {
                Verdict::Drop => continue,
                Verdict::Keep => false,
                Verdict::Open => true,
                Verdict::Join => !run.kept.is_empty() || pages.get(index + 1).is_some_and(is_loose),
            } && !self.stops_at(page.numbers.start);
            if is_opened {
                self.read_bytes += page.place.size;
                let (items, is_whole) = self.queue.open(page, volume.unwrap_or(page)).await?;
                let cut_before = self.cut.len();
                run.kept.extend(items.iter().filter_map(|item| self.pass(item)));
                run.is_changed |= !is_whole || self.cut.len() > cut_before;
                run.is_changed |= verdict == Verdict::Join && !run.old.is_empty();
                run.old.push(page.clone());
            }
            if !is_opened || item::weight(&run.kept) >= JOINED_BYTES {
                new.extend(self.rewrite(std::mem::take(&mut run)).await?);
            }
            new.extend((!is_opened).then(|| page.clone()));
        }
        new.extend(self.rewrite(run).await?);
        Ok(new)
    }

    fn sift_recent(&mut self, recent: &[Item]) -> Replacements {
        let mut replacements = Replacements::new();
        for item in recent.iter().filter(|_| self.stopped_at.is_none()).collect::<Vec<_>>() {
            let left = self.pass(item);
            replacements.extend(self.cut.pop().map(|old| (item.number, (old, left))));
        }
        replacements
    }

    fn pass(&mut self, item: &Item) -> Option<Item> {
        if self.wanted == Some(Load::default()) {
            self.stopped_at.get_or_insert(item.number);
            return Some(item.clone());
        }
        let left = self.sieve.pass(item);
        if left.as_ref() != Some(item) {
            let freed = item.load().over(left.iter().map(Item::load).sum());
            self.wanted = self.wanted.map(|wanted| wanted.over(freed));
            self.cut.push(item.clone());
        }
        left
    }

    async fn rewrite(&self, run: Run) -> Result<Vec<Page>> {
        let mut new = match run.is_changed {
            true => self.queue.pages.write(&run.kept, self.queue.shard_count(), &[]).await?,
            false => run.old,
        };
        new.iter_mut().for_each(|page| self.stamp(page));
        Ok(new)
    }

    fn stamp(&self, page: &mut Page) {
        page.stamp = self.sieve.stamp(&page.numbers).unwrap_or(page.stamp);
    }
}
