//! Checks a recorded history against keywell's promises.
//!
//! It shares no code with keywell or with any workload, and sees only what clients saw.

mod checker;
mod facts;
#[cfg(test)]
mod tests;

use std::{fmt, ops::Range};

use serde::{Deserialize, Serialize};

pub use self::checker::Checker;

/// One thing that a client saw. A history has them in the order in which they happened.
///
/// A device numbers its keys from 0, and repeats an upload until it is acknowledged. After a
/// drop it uploads again, in order, every key that it may have held. So a drop excuses no loss.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Event {
    /// An upload is about to be sent.
    Upload { device: u32, keys: Range<u32> },
    /// It was acknowledged.
    Stored { device: u32, keys: Range<u32> },
    /// The device was found to hold this many keys. Before a drop, it pins the losses that the
    /// uploads after it would heal.
    Counted { device: u32, count: u32 },
    /// A reset, a deletion or a new identity is about to be sent, until it is acknowledged.
    Drop { device: u32 },
    /// It was acknowledged.
    Dropped { device: u32 },
    /// A claim for one key is about to be sent. If no answer follows, its outcome is unknown.
    Claim { id: u64, device: u32 },
    /// It was answered with this key, or with the word that there is none.
    Claimed { id: u64, device: u32, key: Option<u32> },
    /// It never left, so it explains no missing key.
    Unsent { id: u64, device: u32 },
    /// A read of the device is about to be sent.
    Look { id: u64, device: u32 },
    /// It was answered with this many keys.
    SawCount { id: u64, device: u32, count: u32 },
    /// It was answered with this. One read may show several things.
    Saw { id: u64, device: u32, fact: Fact },
    /// A request that would make this true is about to be sent.
    Change { device: u32, fact: Fact },
    /// It was acknowledged.
    Changed { device: u32, fact: Fact },
    /// Replicas counted this many keys as burnt. A claim can burn one and still get the next.
    Withheld { keys: u64 },
    /// The bridge was told a count.
    Told { device: u32, count: u32 },
    /// What a device holds, once nothing more happens to it.
    Holds { device: u32, count: u32 },
    /// The last count that a reader of the feed has, once it has caught up. After `Holds`.
    Watched { device: u32, count: Option<u32> },
    /// The store went back to a snapshot, with no request on its way. Every key so far is void,
    /// and devices go on with new ones. Judge the history up to here by itself too.
    Restored,
    /// A transaction was acknowledged. They are numbered, and sent one at a time.
    Accepted { transaction: u64 },
    /// The bridge got it, under an ID that it had not seen.
    Delivered { transaction: u64 },
    /// The workload finished. `has_bridge` if it recorded what the bridge got.
    End { has_bridge: bool },
}

/// What a device has beside its one-time keys. At first it has neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    /// The number of its fallback key.
    Fallback(Option<u32>),
    /// The number of its device keys. A list or a scan that leaves it out says that it has none.
    Identity(Option<u32>),
}

/// A promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// No key comes twice, or without an upload.
    AtMostOnce,
    /// An acknowledged key is issued, held, or burnt in doubt.
    NothingLost,
    /// A claim gets no older key than one that ended before it began.
    OldestFirst,
    /// After a reset, a deletion or a new identity, no key comes until the next upload.
    DropsHold,
    /// A read shows nothing that was outdated when it began.
    FreshReads,
    /// The last count of the bridge, and of each reader of the feed, is what the device holds.
    CountsConverge,
    /// Every acknowledged transaction arrives, once and in order.
    Delivery,
    /// The history has enough to judge the rest.
    Complete,
}

/// What a history shows.
#[derive(Debug, Default)]
pub struct Findings {
    /// Claims that were made.
    pub claims: u64,
    /// Those that got no answer.
    pub unknown_claims: u64,
    /// Keys that were handed out.
    pub issued_keys: u64,
    /// Acknowledged keys that were neither handed out nor held at the end.
    pub burnt_keys: u64,
    /// Transactions that were acknowledged.
    pub transactions: u64,
    /// Resets, deletions and changes of identity that were acknowledged.
    pub drops: u64,
    /// The first few breaches of each rule.
    pub violations: Vec<(Rule, String)>,
}

impl fmt::Display for Findings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            claims,
            unknown_claims,
            issued_keys,
            burnt_keys,
            transactions,
            drops,
            violations,
        } = self;
        let word = if violations.is_empty() { "passed" } else { "FAILED" };
        write!(
            out,
            "{word}: {claims} claims, {unknown_claims} of unknown outcome, {issued_keys} keys issued, \
             {burnt_keys} burnt, {transactions} transactions, {drops} drops"
        )?;
        violations.iter().try_for_each(|(rule, text)| write!(out, "\n  {rule:?}: {text}"))
    }
}

/// Judges a whole history.
pub fn check<'a>(history: impl IntoIterator<Item = &'a Event>) -> Findings {
    let mut checker = Checker::default();
    history.into_iter().for_each(|event| checker.see(event));
    checker.finish()
}
