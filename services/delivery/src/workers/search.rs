//! Finds a shard's waiting messages.

use std::sync::Arc;

use keywell_store::Shard;

use super::{Mailbox, acks::Acks, index::Index, message::Message, page::Page};
use crate::{Error, Result};

/// So that a long search still notices a takeover, and hands over what it has.
const PAGES_A_STEP: usize = 8;
const MAX_BYTES: usize = 1 << 20;

pub struct Search {
    pub shard: Shard,
    /// Each of the shard's messages before this number was found, or is acknowledged.
    pub position: u64,
}

#[derive(Default)]
pub struct Found {
    pub messages: Vec<Message>,
    /// The page that it could not get past.
    pub damaged: Option<(Page, Error)>,
    bytes: usize,
}

impl Search {
    pub fn new(shard: Shard) -> Self {
        Self { shard, position: 0 }
    }

    /// Finds up to `most`. If `position` is then short of the queue's end, go on at once.
    pub async fn step(
        &mut self,
        mailbox: &Mailbox,
        (queue, acks): (&Index, &Acks),
        most: usize,
    ) -> Result<Found> {
        self.position = self.position.max(acks.until(self.shard));
        let (mut found, mut pages_read) = (Found::default(), 0);
        let first = queue.pages.partition_point(|page| page.numbers.end <= self.position);
        for page in &queue.pages[first..] {
            if page.recipients.may_meet(self.shard) && !acks.covers(Shard::ALL, &page.numbers) {
                if pages_read == PAGES_A_STEP {
                    return Ok(found);
                }
                pages_read += 1;
                match mailbox.read_page(page).await {
                    Ok(Some(messages)) if self.take(&messages, acks, most, &mut found) => {}
                    Ok(_) => return Ok(found),
                    Err(error @ Error::Damaged(_)) => {
                        return Ok(Found { damaged: Some((page.clone(), error)), ..found });
                    }
                    Err(error) => return Err(error),
                }
            }
            self.position = page.numbers.end;
        }
        if self.take(&queue.recent, acks, most, &mut found) {
            self.position = self.position.max(queue.next);
        }
        Ok(found)
    }

    /// Says whether all of the shard's fitted.
    fn take(&mut self, messages: &[Message], acks: &Acks, most: usize, found: &mut Found) -> bool {
        let unseen = &messages[messages.partition_point(|it| it.number < self.position)..];
        for message in unseen.iter().filter(|it| self.shard.has_hash(it.letter.user)) {
            if !acks.has(message) {
                found.bytes += message.letter.weight();
                let count = found.messages.len();
                if count == most || (count > 0 && found.bytes > MAX_BYTES) {
                    return false;
                }
                found.messages.push(message.clone());
            }
            self.position = message.number + 1;
        }
        true
    }
}

impl Mailbox {
    /// `None` if it has been replaced. The queue's latest snapshot then says by what.
    pub(super) async fn read_page(&self, page: &Page) -> Result<Option<Arc<[Message]>>> {
        match self.pages.read(page).await {
            Err(Error::Damaged(_)) if !self.queue.read().await?.value.lists(page.id) => Ok(None),
            read => read.map(Some),
        }
    }
}
