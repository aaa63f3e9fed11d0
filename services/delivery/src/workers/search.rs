//! Finds a shard's waiting messages.

use keywell_store::Shard;

use super::{Mailbox, acks::Acks};
use crate::{
    Result,
    queue::{Item, Page},
};

/// So that a long search still notices a takeover, and hands over what it has.
const PAGES_A_STEP: usize = 8;
const MAX_BYTES: usize = 1 << 20;

pub struct Search {
    pub shard: Shard,
    /// Each of the shard's messages before this number was found, or is acknowledged.
    pub position: u64,
}

impl Search {
    pub fn new(shard: Shard) -> Self {
        Self { shard, position: 0 }
    }

    /// Finds up to `most`, and says whether to go on at once.
    pub async fn step(
        &mut self,
        mailbox: &Mailbox,
        acks: &Acks,
        most: usize,
    ) -> Result<(Vec<Item>, bool)> {
        let (shard, mut found, mut bytes) = (self.shard, Vec::new(), 0);
        self.position = self.position.max(acks.until(shard));
        let may_have = |page: &Page| {
            page.recipients.may_meet(shard) && !acks.covers(Shard::ALL, &page.numbers)
        };
        for _ in 0..PAGES_A_STEP {
            let slice = mailbox.queue.read_some(self.position, &may_have).await?;
            for message in slice.iter().filter(|it| shard.has_hash(it.key) && !acks.has(it)) {
                bytes += message.weight();
                if found.len() == most || (!found.is_empty() && bytes > MAX_BYTES) {
                    return Ok((found, true));
                }
                found.push(message.clone());
                self.position = message.number + 1;
            }
            self.position = slice.end;
            if slice.is_last {
                return Ok((found, false));
            }
        }
        Ok((found, true))
    }
}
