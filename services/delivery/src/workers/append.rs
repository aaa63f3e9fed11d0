//! Stores the messages of a group of transactions with one conditional write.

use std::{any::Any, sync::Arc};

use keywell_store::now_ms;
use xxhash_rust::xxh3::Xxh3;

use super::{Letter, Mailbox, index::Index, monitor, page::Page};
use crate::{Error, Result};

const MAX_GROUP: usize = 64;
/// What may come past the bound while the oldest messages are being set aside.
const SLACK_BYTES: u64 = 256 << 20;
/// At about 50 bytes each, they fit the queue's register. Pages are merged long before.
const MAX_PAGES: usize = 16_384;

pub struct Batch {
    digest: u64,
    letters: Vec<Letter>,
    _reservation: Arc<dyn Any + Send + Sync>,
}

impl Mailbox {
    /// Answers once the messages are durable: `true`, or `false` for a retry of a recent batch.
    /// They are stored even if nobody waits for that, and `reservation` is kept for as long.
    pub(crate) fn store(
        self: &Arc<Self>,
        id: &str,
        letters: Vec<Letter>,
        reservation: Arc<dyn Any + Send + Sync>,
    ) -> impl Future<Output = Result<bool>> + use<> {
        let mut digest = Xxh3::new();
        for part in letters.iter().map(|letter| &*letter.json).chain([id.as_bytes()]) {
            digest.update(&(part.len() as u64).to_le_bytes());
            digest.update(part);
        }
        let batch = Batch { digest: digest.digest(), letters, _reservation: reservation };
        let mailbox = self.clone();
        let start = move || drop(mailbox.tasks.spawn(mailbox.clone().write_batches()));
        let answer = self.batches.submit(batch, self.keys.request_timeout(), start);
        async { answer.await.unwrap_or(Err(Error::TimedOut)) }
    }

    async fn write_batches(self: Arc<Self>) {
        while let Some((group, callers)) = self.batches.next_group(MAX_GROUP) {
            let appended = self.append(&group).await;
            let verdicts = appended.unwrap_or_else(|error| vec![Err(error); group.len()]);
            for ((caller, verdict), batch) in callers.into_iter().zip(verdicts).zip(group) {
                if verdict == Ok(true) {
                    monitor::count("stored", batch.letters.len());
                }
                caller.answer(verdict);
            }
        }
    }

    async fn append(&self, group: &[Batch]) -> Result<Vec<Result<bool>>> {
        let (mut edit, acks) = tokio::try_join!(self.queue.edit(), self.acks.recent())?;
        let mut in_doubt = Vec::new();
        loop {
            let mut queue = edit.draft();
            queue.drop_acknowledged(&acks.value);
            // A snapshot may have the acknowledgements as of a later moment than the queue.
            queue.next = queue.next.max(acks.value.end());
            let verdicts = self.add(group, &mut queue);
            let pages = self.pages.write(&queue.spill(), acks.value.shard_count()).await?;
            queue.pages.extend(pages.iter().cloned());
            if edit.commit(queue).await? {
                drop(edit);
                // The collector finds them otherwise.
                self.delete_unlisted(&in_doubt).await.ok();
                return Ok(verdicts);
            }
            in_doubt.extend(pages);
        }
    }

    fn add(&self, group: &[Batch], queue: &mut Index) -> Vec<Result<bool>> {
        let is_full =
            queue.bytes() > self.settings.max_bytes + SLACK_BYTES || queue.pages.len() >= MAX_PAGES;
        let now_ms = now_ms();
        let add = |batch: &Batch| match queue.has_seen(batch.digest, now_ms) {
            true => {
                // Retries may go on for as long as the bridge's backlog is full.
                queue.note_seen(batch.digest, now_ms);
                Ok(false)
            }
            false if is_full => Err(Error::Unavailable(
                "Too many messages wait for workers (--max-waiting-message-bytes): try again"
                    .into(),
            )),
            false => {
                queue.push(batch.digest, &batch.letters, now_ms);
                Ok(true)
            }
        };
        group.iter().map(add).collect()
    }

    /// For pages that no write can list any more.
    pub(super) async fn delete_unlisted(&self, pages: &[Page]) -> Result<()> {
        let queue = self.queue.latest();
        let unlisted = pages.iter().filter(|page| !queue.value.lists(page.id));
        let unlisted = unlisted.map(Page::chunks).collect();
        self.pages.delete(unlisted).await
    }
}
