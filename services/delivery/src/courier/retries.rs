//! Finds the items that were set aside and are due again: each time that their age has doubled.

use std::sync::Arc;

use keywell_store::now_ms;

use crate::{
    Result,
    aside::{Fate, Label},
    queue::{Item, Page, Queue},
};

const FIRST_AFTER_MS: u64 = 30_000;
const SWEEP_EVERY_MS: u64 = 5_000;

/// One sweep after another through what is set aside. No item's schedule is ever written.
pub struct Retries {
    /// It looks for what became due in this time.
    since_ms: u64,
    until_ms: u64,
    /// Unless the sweep is over.
    position: Option<u64>,
}

/// How often an item of this age has been due.
fn turns(at_ms: u64, now_ms: u64) -> u32 {
    (now_ms.saturating_sub(at_ms) / FIRST_AFTER_MS).checked_ilog2().map_or(0, |log| log + 1)
}

impl Retries {
    pub fn new() -> Self {
        Self { since_ms: now_ms(), until_ms: now_ms(), position: None }
    }

    pub async fn next(&mut self, queue: &Arc<Queue>) -> Result<Option<Item>> {
        if self.position.is_none() && now_ms().abs_diff(self.until_ms) >= SWEEP_EVERY_MS {
            *self = Self { since_ms: self.until_ms, until_ms: now_ms(), position: Some(0) };
        }
        let Self { since_ms, until_ms, .. } = *self;
        let is_due = move |[first, last]: [u64; 2]| turns(first, until_ms) > turns(last, since_ms);
        while let Some(from) = self.position {
            let slice = queue.read_some(from, &|page: &Page| is_due(page.times_ms)).await?;
            let due = slice
                .iter()
                .find(|it| is_due([it.at_ms; 2]) && Label::of(it).fate == Fate::Retried);
            self.position =
                due.map(|item| item.number + 1).or((!slice.is_last).then_some(slice.end));
            if due.is_some() {
                return Ok(due.cloned());
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_is_due_ever_more_rarely() {
        let due =
            (1..1000).filter(|second| turns(0, second * 1000) > turns(0, (second - 1) * 1000));
        assert_eq!(Vec::from_iter(due), [30, 60, 120, 240, 480, 960]);
    }
}
