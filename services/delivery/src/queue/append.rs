//! Appends. Those that come during one write share the next.

use std::{
    num::NonZeroU32,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use keywell_store::now_ms;

use super::{Head, Item, Load, Queue, Use, item};
use crate::{Error, Result};

const MAX_GROUP: usize = 64;
/// Each append writes these again. Readers that keep up leave few.
const MAX_RECENT_BYTES: usize = 64 << 10;
/// At under 100 bytes each, they fit the head's register. They move into volumes long before.
const MAX_LISTED: usize = 8192;
const REMEMBERED_APPENDS: usize = 16;
/// The part of its bound by which a queue may pass it before appends wait for room.
const SLACK_DIVISOR: u64 = 4;

/// Items that are stored together, or not at all.
pub struct Batch {
    pub items: Vec<Item>,
    /// It is a repeat if an earlier batch had the first of these.
    pub marks: Vec<u64>,
    /// How old that batch may be.
    pub memory_ms: u64,
    /// Kept until it is stored.
    pub _reservation: Arc<dyn Send + Sync>,
}

/// The first item's number, unless the batch was a repeat.
pub type Appended = Option<u64>;

impl Batch {
    /// One that is known again for as long as its mark is among the last.
    pub fn of(items: Vec<Item>, mark: u64) -> Self {
        Self { items, marks: vec![mark], memory_ms: u64::MAX, _reservation: Arc::new(()) }
    }

    /// One that is never repeated, and so leaves the memory of marks to others.
    pub fn unmarked(items: Vec<Item>) -> Self {
        Self { marks: Vec::new(), ..Self::of(items, 0) }
    }

    pub fn add_to(&self, head: &mut Head, purpose: Use) -> Appended {
        let (first, now_ms) = (head.next, now_ms());
        let is_seen = |mark: &u64| head.has_seen(*mark, now_ms.saturating_sub(self.memory_ms));
        if self.marks.first().is_some_and(is_seen) {
            return None;
        }
        self.marks.iter().for_each(|mark| head.note_seen(*mark, now_ms, purpose.marks()));
        for item in &self.items {
            head.recent.push(Item { number: head.next, ..item.clone() });
            head.next += 1;
        }
        Some(first)
    }
}

impl Use {
    /// How many marks it remembers. A transaction has two, and a homeserver's IDs can start again.
    pub fn marks(self) -> usize {
        if self == Self::Transactions { 16 } else { 2 * MAX_GROUP }
    }
}

impl Queue {
    /// Answers once the items are durable. They are stored even if nobody waits for that.
    pub fn append(
        self: &Arc<Self>,
        batch: Batch,
    ) -> impl Future<Output = Result<Appended>> + use<> {
        let queue = self.clone();
        let start = move || drop(queue.context.tasks.spawn(queue.clone().write_batches()));
        let answer = self.batches.submit(batch, self.context.patience, start);
        async { answer.await.unwrap_or(Err(Error::TimedOut)) }
    }

    async fn write_batches(self: Arc<Self>) {
        drop(self.context.upgrade.read().await);
        while let Some((group, callers)) = self.batches.next_group(MAX_GROUP) {
            let appended = self.append_group(&group).await;
            drop(group);
            for (index, caller) in callers.into_iter().enumerate() {
                caller.answer(appended.as_ref().map(|all| all[index]).map_err(Error::clone));
            }
        }
    }

    async fn append_group(self: &Arc<Self>, group: &[Batch]) -> Result<Vec<Appended>> {
        let progress = self.readers.progress().await?;
        self.shard_count.store(progress.shard_count().get(), Relaxed);
        let most = self.bound.map(|it| it.saturating_add(it / SLACK_DIVISOR));
        if self.head.latest().value.excess(most) != Load::default() {
            self.make_room().await?;
        }
        let (id, mut appended) = (rand::random(), Vec::new());
        let append = |head: &mut Head| {
            if head.appends.contains(&id) {
                return;
            }
            head.recent.retain(|item| !progress.has(item));
            // A snapshot may have the readers' progress as of a later moment than the queue.
            head.next = head.next.max(progress.end());
            appended = Vec::from_iter(group.iter().map(|it| it.add_to(head, self.purpose)));
            if appended.iter().any(Option::is_some) {
                head.appends.push_front(id);
                head.appends.truncate(REMEMBERED_APPENDS);
            }
        };
        self.extend(append).await.map(|()| appended)
    }

    /// Writes what `add` puts into the head's recent items. It runs again after a lost race, and may
    /// then find its own work done.
    pub async fn extend(&self, mut add: impl FnMut(&mut Head)) -> Result<()> {
        let (mut edit, mut written) = (self.head.edit().await?, Vec::new());
        loop {
            let mut head = edit.draft();
            let held_below = head.next;
            add(&mut head);
            if item::weight(&head.recent) > MAX_RECENT_BYTES {
                if head.pages.len() >= MAX_LISTED {
                    return Err(Error::Unavailable("A queue has too many pages: try again".into()));
                }
                written.retain(|page: &super::Page| head.is_free(page.place.id));
                self.pages.skip_to(head.next_id);
                written = self.pages.write(&head.recent, self.shard_count(), &written).await?;
                if !head.adopt(written.iter().map(|page| page.place.id)) {
                    edit.start_again().await?;
                    continue;
                }
                head.recent.clear();
                head.pages.extend(written.iter().cloned());
            }
            // They may point into a request, whose memory is counted.
            for item in head.recent.iter_mut().filter(|item| item.number >= held_below) {
                item.body = Bytes::copy_from_slice(&item.body);
            }
            if edit.commit(head).await? {
                return Ok(());
            }
        }
    }

    pub(super) fn shard_count(&self) -> NonZeroU32 {
        NonZeroU32::new(self.shard_count.load(Relaxed)).unwrap_or(NonZeroU32::MIN)
    }
}
