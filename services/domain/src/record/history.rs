//! What a record can tell an operator of its past, and of one key.

use super::{Record, memory::Known};
use crate::{FormatError, Key, decode_leniently, format::entry::fingerprint};

const NEXT_KEYS: usize = 5;

/// Times are in milliseconds since 1970, and `None` if the record doesn't know of any.
#[derive(Clone, Debug)]
pub struct History {
    pub uploaded_ms: Option<u64>,
    pub claimed_ms: Option<u64>,
    /// When its identity was last replaced with another, to within five minutes.
    pub renewed_ms: Option<u64>,
    /// Of each algorithm, those that claims will get first.
    pub next_key_ids: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyState {
    Held,
    /// Issued, burnt, or voided by a restore.
    Spent,
    Fallback,
    FormerFallback,
    Unknown,
}

pub(super) fn seconds_of(ms: u64) -> u32 {
    (ms / 1000).try_into().unwrap_or(u32::MAX)
}

impl Record {
    pub fn history(&self) -> Result<History, FormatError> {
        let (contents, mut next_key_ids) = (self.contents()?, Vec::new());
        let lanes = self.head.lanes.iter().zip(contents.stock.lanes).zip(contents.tail.lanes);
        for ((lane, stock), tail) in lanes {
            let next = stock.keys.unclaimed.into_iter().chain(tail.keys.unclaimed).take(NEXT_KEYS);
            next_key_ids
                .extend(next.map(|bytes| Key { algorithm: lane.algorithm.clone(), bytes }.id()));
        }
        let times = contents.tail.times;
        let [uploaded_ms, claimed_ms, renewed_ms] =
            [times.uploaded, self.claimed_seconds, times.renewed]
                .map(|seconds| seconds.map(|it| u64::from(it) * 1000));
        Ok(History { uploaded_ms, claimed_ms, renewed_ms, next_key_ids })
    }

    /// `value` is a public key, as an upload or a pre-key message spells it.
    pub fn state_of_key(&self, value: &str) -> Result<KeyState, FormatError> {
        let contents = self.contents()?;
        let value = fingerprint(&decode_leniently(value).unwrap_or_else(|| value.into()));
        let is_fallback = contents.tail.lanes.iter().any(|it| it.fallback_value() == Some(value));
        Ok(match contents.one_time_values().get(&value) {
            Some(Known::Unclaimed) => KeyState::Held,
            Some(Known::Spent) => KeyState::Spent,
            None if is_fallback => KeyState::Fallback,
            None if contents.knows_as_fallback(value) => KeyState::FormerFallback,
            None => KeyState::Unknown,
        })
    }
}
