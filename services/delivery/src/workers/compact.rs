//! Rewrites pages without their acknowledged messages, and merges small ones. So what one worker
//! leaves waiting keeps nothing of the others'.

use keywell_store::Shard;

use super::{
    Mailbox,
    acks::Acks,
    index::Index,
    message::{self, Message},
    page::{PAGE_BYTES, Page},
};
use crate::{Error, Result};

const SMALL_BYTES: usize = PAGE_BYTES / 2;
const PAGES_READ_A_ROUND: usize = 256;

/// Neighbouring pages, and what is left of them.
#[derive(Default)]
struct Run {
    old: Vec<Page>,
    kept: Vec<Message>,
}

/// The queue and the acknowledgements at one time.
pub type State<'a> = (&'a Index, &'a Acks);

impl Mailbox {
    /// Leaves pages that have changed since `earlier`: workers are still at them. Says whether
    /// it got through the queue.
    pub(super) async fn compact(
        &self,
        (queue, acks): State<'_>,
        earlier: State<'_>,
    ) -> Result<bool> {
        let all_until = acks.until(Shard::ALL);
        let is_settled = |page: &Page| {
            page.numbers.end <= earlier.0.next
                && acks.stamp(&page.numbers) == earlier.1.stamp(&page.numbers)
        };
        let is_dirty = |page: &Page| acks.stamp(&page.numbers) != page.stamp;
        let is_loose =
            |page: &Page| (page.weight() < SMALL_BYTES || is_dirty(page)) && is_settled(page);
        let (mut run, mut changes, mut pages_read) = (Run::default(), Vec::new(), 0);
        for (index, page) in queue.pages.iter().enumerate() {
            let has_neighbour =
                || !run.kept.is_empty() || queue.pages.get(index + 1).is_some_and(is_loose);
            if page.numbers.end <= all_until || acks.covers(Shard::ALL, &page.numbers) {
                run.old.push(page.clone());
                continue;
            }
            let mut messages = None;
            if pages_read < PAGES_READ_A_ROUND
                && is_loose(page)
                && (is_dirty(page) || has_neighbour())
            {
                pages_read += 1;
                messages = match self.read_page(page).await {
                    // The search for each shard's lag reports it.
                    Err(Error::Damaged(_)) => None,
                    read => read?,
                };
            }
            if let Some(messages) = &messages {
                run.old.push(page.clone());
                run.kept.extend(messages.iter().filter(|message| !acks.has(message)).cloned());
            }
            if messages.is_none() || message::weight(&run.kept) >= SMALL_BYTES {
                changes.extend(self.rewrite(std::mem::take(&mut run), acks).await?);
            }
        }
        changes.extend(self.rewrite(run, acks).await?);
        self.commit(&changes, queue.sweeps, acks).await?;
        Ok(pages_read < PAGES_READ_A_ROUND)
    }

    /// The old pages and the new.
    async fn rewrite(&self, run: Run, acks: &Acks) -> Result<Option<[Vec<Page>; 2]>> {
        let mut new = match &run.old[..] {
            [] => return Ok(None),
            [page] if page.count == run.kept.len() as u64 => vec![page.clone()],
            _ => self.pages.write(&run.kept, acks.shard_count()).await?,
        };
        new.iter_mut().for_each(|page| page.stamp = acks.stamp(&page.numbers));
        Ok(Some([run.old, new]))
    }

    async fn commit(&self, changes: &[[Vec<Page>; 2]], sweeps: u64, acks: &Acks) -> Result<()> {
        if changes.is_empty() && !self.queue.latest().value.recent.iter().any(|it| acks.has(it)) {
            return Ok(());
        }
        let swap_pages = |queue: &mut Index| {
            queue.drop_acknowledged(acks);
            // After a sweep, the collector may have deleted the new pages.
            if queue.sweeps == sweeps {
                changes.iter().for_each(|[old, new]| queue.replace(old, new));
            }
        };
        self.queue.edit().await?.update(swap_pages).await?;
        self.delete_unlisted(&changes.as_flattened().concat()).await
    }
}
