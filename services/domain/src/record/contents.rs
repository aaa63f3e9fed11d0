//! A record with every cell decoded, for the operations that rewrite cells.

use super::{Record, fingerprints::remember};
use crate::{
    Algorithm, FormatError, Head, Limits, Rejection,
    format::{
        entry::StoredKey,
        head::Lane,
        stock::{Stock, StockLane},
        tail::{Tail, TailLane},
    },
};

/// A working copy: the record changes only in [`Record::replace_contents`], so a refusal
/// half-way stores nothing.
pub(super) struct Contents {
    pub head: Head,
    pub tail: Tail,
    pub stock: Stock,
    pub stock_changed: bool,
}

impl Contents {
    pub fn find_lane(&self, algorithm: &Algorithm) -> Option<usize> {
        self.head.lanes.iter().position(|lane| lane.algorithm == *algorithm)
    }

    /// The index of an algorithm's lane. At the cap, a new algorithm takes over a lane that has
    /// nothing to claim, with all that it remembers. So put a key in before asking for another.
    pub fn lane(&mut self, algorithm: &Algorithm) -> Result<usize, Rejection> {
        if let Some(lane) = self.find_lane(algorithm) {
            return Ok(lane);
        }
        if self.head.lanes.len() == Limits::ALGORITHMS {
            let is_idle = |&lane: &usize| {
                self.unclaimed(lane) == 0 && self.tail.lanes[lane].fallback.is_none()
            };
            let lane = (0..Limits::ALGORITHMS).find(is_idle).ok_or(Rejection::TooManyAlgorithms)?;
            self.head.lanes[lane].algorithm = algorithm.clone();
            return Ok(lane);
        }
        self.head.lanes.push(Lane::new(algorithm.clone()));
        self.tail.lanes.push(TailLane::default());
        self.stock.lanes.push(StockLane::default());
        Ok(self.head.lanes.len() - 1)
    }

    pub fn unclaimed(&self, lane: usize) -> usize {
        self.stock.lanes[lane].keys.unclaimed.len() + self.tail.lanes[lane].keys.unclaimed.len()
    }

    /// Moves the tail's keys into the stock, and keeps only the fingerprints of spent keys.
    pub fn merge(&mut self, limits: &Limits) {
        for (stock, tail) in self.stock.lanes.iter_mut().zip(&mut self.tail.lanes) {
            let stocked = stock.keys.spent.len().max(tail.keys.unclaimed.len());
            let held = stock.keys.unclaimed.len() + stocked;
            let spent = stock.keys.spent.drain(..).chain(tail.keys.spent.drain(..));
            let spent = spent.map(|entry| StoredKey::trusted(&entry).fingerprint());
            remember(&mut stock.remembered, spent, held, limits);
            stock.keys.unclaimed.append(&mut tail.keys.unclaimed);
        }
        self.stock_changed = true;
    }
}

impl Record {
    pub(super) fn contents(&self) -> Result<Contents, FormatError> {
        if self.excerpt_at.is_some() {
            return Err(FormatError::Damaged("a record from an excerpt"));
        }
        Ok(Contents {
            head: self.head.clone(),
            tail: Tail::decode(&self.tail, &self.head)?,
            stock: Stock::decode(&self.stock, &self.head)?,
            stock_changed: false,
        })
    }

    pub(super) fn replace_contents(&mut self, contents: Contents) {
        let (generation, before) = (self.next_revision(), self.counts());
        self.head = contents.head;
        self.tail = contents.tail.encode(generation, &mut self.head);
        if contents.stock_changed {
            self.stock = contents.stock.encode(generation, &mut self.head);
        }
        self.changed = true;
        self.has_news |= self.counts() != before;
    }
}
