//! The acknowledgements, as the queue sees them.

use std::{num::NonZeroU32, ops::Range, sync::Arc};

use async_trait::async_trait;
use keywell_store::Shard;

use super::acks::Acks;
use crate::{
    Result,
    queue::{
        Item, Progress, Readers,
        cell::{Cell, Snapshot},
    },
};

struct Acknowledged {
    acks: Arc<Snapshot<Acks>>,
    /// Every shard is done with all before this.
    until: std::sync::OnceLock<u64>,
}

impl Progress for Acknowledged {
    fn has(&self, item: &Item) -> bool {
        self.acks.value.has(item)
    }

    fn covers(&self, numbers: &Range<u64>) -> bool {
        let acks = &self.acks.value;
        numbers.end <= *self.until.get_or_init(|| acks.until(Shard::ALL))
            || acks.covers(Shard::ALL, numbers)
    }

    fn stamp(&self, numbers: &Range<u64>) -> u64 {
        self.acks.value.stamp(numbers)
    }

    fn end(&self) -> u64 {
        self.acks.value.end()
    }

    fn shard_count(&self) -> NonZeroU32 {
        self.acks.value.shard_count()
    }
}

#[async_trait]
impl Readers for Cell<Acks> {
    async fn progress(&self) -> Result<Arc<dyn Progress>> {
        Ok(Arc::new(Acknowledged { acks: self.recent().await?, until: Default::default() }))
    }
}
