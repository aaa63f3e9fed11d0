//! Deletes the pages that a crash left behind.
//!
//! A page is stored before the queue lists it, so one that looks unused may be about to be listed.
//! Before it goes, the queue counts a sweep: whoever stored it then finds that, and starts again.

use std::time::Duration;

use super::{Mailbox, index::Index, page::PREFIX};
use crate::{
    Result,
    chunks::{Bodies, note_chunk},
};

const PAUSE_BETWEEN_PAGES: Duration = Duration::from_millis(100);
const MAX_SUSPECTS: usize = 10_000;

impl Mailbox {
    pub(crate) async fn collect(&self) -> Result<()> {
        if self.queue.read().await?.revision == 0 {
            return Ok(());
        }
        let (mut suspects, mut next) = (Bodies::new(), Some(Vec::new()));
        while let Some(from) = next {
            let names = self.store.register_names(PREFIX, &from).await?;
            names.names.iter().for_each(|name| _ = note_chunk(&mut suspects, PREFIX, name));
            next = names.next;
            if next.is_none() || suspects.len() >= MAX_SUSPECTS {
                self.sweep(std::mem::take(&mut suspects)).await?;
            }
            tokio::time::sleep(PAUSE_BETWEEN_PAGES).await;
        }
        Ok(())
    }

    async fn sweep(&self, mut suspects: Bodies) -> Result<()> {
        let count_sweep = |queue: &mut Index| {
            queue.pages.iter().for_each(|page| _ = suspects.remove(&page.id));
            queue.sweeps += u64::from(!suspects.is_empty());
        };
        self.queue.edit().await?.update(count_sweep).await?;
        self.pages.delete(suspects.into_values().collect()).await
    }
}
