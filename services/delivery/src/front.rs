//! The courier's own register: what the bridge has, and what it is being sent.
//!
//! It is written, and synced, between any two transactions. So whatever is cut off, the bridge gets
//! only its last one again.

use std::{collections::BTreeMap, ops::Range};

use keywell_store::{Name, Register, now_ms};
use serde::{Deserialize, Serialize};

pub const FRONT: Register<Front> = Register::new(Name::Moves("queues/front"));
const ID_PREFIX: &str = "kw";
const PROBE_PREFIX: &str = "kwprobe";
const ID_DIGITS: usize = 32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Front {
    /// The first transaction that is not delivered in full.
    pub next: u64,
    /// The count feed's. The changes before it are delivered.
    pub cursor: Vec<u8>,
    pub frozen: Option<Frozen>,
    pub failure: Option<Failure>,
    /// Transactions before this one have failed whole, and go in pieces.
    pub careful_until: u64,
    /// Those that are delivered in part.
    pub begun: BTreeMap<u64, Begun>,
    /// When the bridge last took a transaction.
    pub taken_ms: Option<u64>,
}

/// A transaction for the bridge. Its body is made from its work and its figures.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Frozen {
    pub id: String,
    pub frozen_ms: u64,
    pub work: Work,
    pub bytes: usize,
    /// The counts and the fallback state as JSON, unless they are too large to keep here.
    pub figures: Option<[String; 2]>,
    /// The front's, once this is delivered.
    pub cursor: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    Counts,
    /// Transactions of the queue, joined.
    Whole(Range<u64>),
    /// Some pieces of one.
    Pieces {
        number: u64,
        pieces: Range<usize>,
        of: Shape,
    },
    /// An item that is set aside.
    Retry(u64),
}

/// Of a transaction. Its pieces are no longer the same ones if this changes, as at a bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub pieces: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Begun {
    shape: Shape,
    /// In order, and apart.
    done: Vec<Range<usize>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub since_ms: u64,
    /// The bridge's answer, if it gave one.
    pub status: Option<u16>,
    pub message: String,
}

impl Failure {
    pub fn new(status: Option<u16>, error: &impl ToString) -> Self {
        Self { since_ms: now_ms(), status, message: error.to_string() }
    }
}

/// Random, because a counter would repeat after a restore, and bridges skip IDs that they know.
pub fn new_id() -> String {
    format!("{ID_PREFIX}{:0ID_DIGITS$x}", rand::random::<u128>())
}

pub fn new_probe_id() -> String {
    format!("{PROBE_PREFIX}{:0ID_DIGITS$x}", rand::random::<u128>())
}

pub fn is_own_id(id: &str) -> bool {
    let digits = id.strip_prefix(PROBE_PREFIX).or(id.strip_prefix(ID_PREFIX));
    digits.is_some_and(|it| it.len() == ID_DIGITS && it.bytes().all(|it| it.is_ascii_hexdigit()))
}

impl Work {
    /// The transactions of the queue that it is made from.
    pub fn numbers(&self) -> Option<Range<u64>> {
        match *self {
            Self::Whole(ref numbers) => Some(numbers.clone()),
            Self::Pieces { number, .. } => Some(number..number + 1),
            Self::Counts | Self::Retry(_) => None,
        }
    }
}

impl Front {
    pub fn in_use(&self) -> Vec<Range<u64>> {
        let frozen = self.frozen.as_ref().and_then(|frozen| frozen.work.numbers());
        self.begun.keys().map(|number| *number..number + 1).chain(frozen).collect()
    }

    /// The size of those that are in use.
    pub fn used_bytes(&self) -> u64 {
        let frozen = self.frozen.as_ref().map_or(0, |frozen| match &frozen.work {
            Work::Whole(_) => frozen.bytes,
            Work::Pieces { number, of, .. } if !self.begun.contains_key(number) => of.bytes,
            _ => 0,
        });
        self.begun_bytes() + frozen as u64
    }

    /// The first pieces from `from` on that stand together and still wait. Empty if there are none.
    pub fn waiting(&self, number: u64, shape: Shape, mut from: usize) -> Range<usize> {
        let begun = self.begun.get(&number).filter(|begun| begun.shape == shape);
        for done in begun.iter().flat_map(|begun| &begun.done) {
            if done.start > from {
                return from..done.start;
            }
            from = from.max(done.end);
        }
        from..shape.pieces
    }

    /// Is done with the frozen transaction.
    pub fn finish(&mut self) {
        let Some(Frozen { work, cursor, .. }) = self.frozen.take() else { return };
        if let Some(cursor) = cursor {
            self.cursor = cursor;
        }
        match work {
            Work::Whole(numbers) => self.pass_to(numbers.end),
            Work::Pieces { number, pieces, of } => self.finish_pieces(number, pieces, of),
            Work::Counts | Work::Retry(_) => {}
        }
    }

    pub fn finish_pieces(&mut self, number: u64, mut pieces: Range<usize>, shape: Shape) {
        let begun = self.begun.remove(&number).filter(|begun| begun.shape == shape);
        let mut done = begun.map(|begun| begun.done).unwrap_or_default();
        for other in done
            .extract_if(.., |it| it.start == pieces.end || it.end == pieces.start)
            .collect::<Vec<_>>()
        {
            pieces = pieces.start.min(other.start)..pieces.end.max(other.end);
        }
        done.insert(done.partition_point(|it| it.start < pieces.start), pieces);
        self.begun.insert(number, Begun { shape, done });
        while self
            .begun
            .get(&self.next)
            .is_some_and(|it| self.waiting(self.next, it.shape, 0).is_empty())
        {
            self.pass_to(self.next + 1);
        }
    }

    /// Is done with all transactions before this one.
    pub fn pass_to(&mut self, number: u64) {
        self.next = self.next.max(number);
        self.begun = self.begun.split_off(&self.next);
    }

    /// Of the transactions that are delivered in part.
    pub fn begun_bytes(&self) -> u64 {
        self.begun.values().map(|begun| begun.shape.bytes as u64).sum()
    }

    /// How many runs of pieces it keeps track of.
    pub fn scattered(&self) -> usize {
        self.begun.values().map(|begun| begun.done.len()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_may_be_delivered_in_any_order_and_each_waits_until_it_is() {
        let shape = Shape { pieces: 6, bytes: 100 };
        for seed in 0..50 {
            let mut left =
                Vec::from_iter((0..3).flat_map(|it| (0..6).map(move |piece| (it, piece))));
            fastrand::Rng::with_seed(seed).shuffle(&mut left);
            let mut front = Front::default();
            while let Some((number, piece)) = left.pop() {
                assert!(
                    front.next <= number && front.waiting(number, shape, piece).contains(&piece)
                );
                front.finish_pieces(number, piece..piece + 1, shape);
                assert!(
                    front.next > number || !front.waiting(number, shape, piece).contains(&piece)
                );
            }
            assert_eq!((front.next, front.scattered()), (3, 0));
        }
    }
}
