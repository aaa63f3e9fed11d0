//! Deletes the pages that a crash left behind.
//!
//! A page is stored before the queue lists it, so one that looks unused may be about to be listed.
//! Before it goes, the queue counts a sweep: whoever stored it then finds that, and starts again.

use std::{collections::BTreeMap, time::Duration};

use super::{Mailbox, page::PREFIX};
use crate::{Result, chunks::Chunks};

const PAUSE_BETWEEN_PAGES: Duration = Duration::from_millis(100);
const MAX_SUSPECTS: usize = 10_000;

impl Mailbox {
    pub(crate) async fn collect(&self) -> Result<()> {
        if self.queue.read().await?.revision == 0 {
            return Ok(());
        }
        let (mut suspects, mut next) = (BTreeMap::<u64, Chunks>::new(), Some(Vec::new()));
        while let Some(from) = next {
            let names = self.store.register_names(PREFIX, &from).await?;
            for page in names.names.iter().filter_map(|name| Chunks::named(PREFIX, name)) {
                let known = suspects.entry(page.id).or_insert(page);
                known.bytes = known.bytes.max(page.bytes);
            }
            next = names.next;
            if next.is_none() || suspects.len() >= MAX_SUSPECTS {
                self.sweep(std::mem::take(&mut suspects)).await?;
            }
            tokio::time::sleep(PAUSE_BETWEEN_PAGES).await;
        }
        Ok(())
    }

    async fn sweep(&self, mut suspects: BTreeMap<u64, Chunks>) -> Result<()> {
        let mut edit = self.queue.edit().await?;
        loop {
            let mut queue = edit.draft();
            queue.pages.iter().for_each(|page| _ = suspects.remove(&page.id));
            queue.sweeps += u64::from(!suspects.is_empty());
            if edit.commit(queue).await? {
                drop(edit);
                return self.pages.delete(suspects.into_values().collect()).await;
            }
        }
    }
}
