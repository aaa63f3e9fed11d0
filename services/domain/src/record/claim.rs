//! Spending keys.

use smallvec::{SmallVec, smallvec};

use super::{Record, history::seconds_of};
use crate::{Algorithm, DeviceRef, FormatError, Key, Limits, answer_bytes, format::tail::Tail};

/// A key points into its stock, and keeps that in memory until the answer is sent.
const SHARED_STOCK_BYTES: usize = 16 << 10;

/// What one request wants of one device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    wanted: SmallVec<[(Algorithm, u32); 1]>,
    /// Add the fallback key even when there are enough one-time keys.
    pub always_include_fallback: bool,
    /// The homeserver has no one-time key of the device, or it would not ask.
    pub is_last_resort: bool,
}

impl Claim {
    pub fn new(algorithm: Algorithm, count: u32, limits: &Limits) -> Self {
        let wanted = smallvec![(algorithm, count.min(limits.claim_keys))];
        Self { wanted, ..Self::default() }
    }

    /// Asks for one more key, unless the claim is at its limit.
    pub fn add(&mut self, algorithm: Algorithm, limits: &Limits) {
        if self.wanted.iter().map(|(_, count)| count).sum::<u32>() >= limits.claim_keys {
            return;
        }
        match self.wanted.iter_mut().find(|(wanted, _)| *wanted == algorithm) {
            Some((_, count)) => *count += 1,
            None => self.wanted.push((algorithm, 1)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.wanted.is_empty()
    }

    pub fn most_keys(&self) -> usize {
        let extra = usize::from(self.always_include_fallback);
        self.wanted.iter().map(|(_, count)| *count as usize + extra).sum()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IssuedKey {
    pub key: Key,
    /// A fallback key may be issued again; any other never is.
    pub is_fallback: bool,
}

/// The keys that a claim got: for each algorithm, the oldest first and a fallback key last.
pub type Claimed = SmallVec<[IssuedKey; 1]>;

impl Record {
    /// Spends keys if `accept` takes them, and otherwise leaves the record as it was.
    pub fn claim_if(
        &mut self,
        claim: &Claim,
        at_ms: u64,
        accept: impl FnOnce(&Claimed) -> bool,
    ) -> Result<Option<Claimed>, FormatError> {
        let before = (self.head.clone(), self.changed, self.has_news);
        let claimed = Some(self.claim(claim)?).filter(accept);
        match &claimed {
            None => (self.head, self.changed, self.has_news) = before,
            Some(keys) if keys.is_empty() => {}
            Some(_) => self.claimed_seconds = Some(seconds_of(at_ms)),
        }
        Ok(claimed)
    }

    /// Its `signed_curve25519` one-time keys.
    pub fn keys_left(&self) -> u32 {
        self.head.stored_keys().0
    }

    /// The [`answer_bytes`] of these claims, one after the other. Spends nothing.
    pub fn measure(&mut self, device: &DeviceRef, claims: &[Claim]) -> Result<usize, FormatError> {
        let before = (self.head.clone(), self.changed, self.has_news);
        let bytes = claims.iter().map(|claim| Ok(answer_bytes(device, &self.claim(claim)?))).sum();
        (self.head, self.changed, self.has_news) = before;
        bytes
    }

    /// Spends keys. After an error the record must be dropped. If it was opened from an excerpt,
    /// the error may only mean that the claim needs the whole record.
    pub fn claim(&mut self, claim: &Claim) -> Result<Claimed, FormatError> {
        let mut claimed = Claimed::new();
        for (algorithm, count) in &claim.wanted {
            let Some(lane) = self.head.lanes.iter().position(|lane| lane.algorithm == *algorithm)
            else {
                continue;
            };
            let first = claimed.len();
            while claimed.len() - first < *count as usize
                && let Some(key) = self.spend_oldest(lane)?
            {
                claimed.push(IssuedKey { key, is_fallback: false });
            }
            let short = claimed.len() - first < *count as usize;
            if (short || claim.always_include_fallback)
                && let Some(key) = self.serve_fallback(lane, &claimed[first..])?
            {
                claimed.push(IssuedKey { key, is_fallback: true });
            }
        }
        Ok(claimed)
    }

    fn spend_oldest(&mut self, lane: usize) -> Result<Option<Key>, FormatError> {
        let lane = &mut self.head.lanes[lane];
        let entry = match lane.stock.take(&self.stock, self.excerpt_at.unwrap_or(0))? {
            None => lane.tail.take(&self.tail, 0)?,
            entry => entry,
        };
        let mut key = entry.map(|bytes| Key { algorithm: lane.algorithm.clone(), bytes });
        if self.stock.len() > SHARED_STOCK_BYTES {
            key.iter_mut().for_each(Key::detach);
        }
        Ok(key.inspect(|_| self.note_news()))
    }

    fn serve_fallback(
        &mut self,
        lane: usize,
        beside: &[IssuedKey],
    ) -> Result<Option<Key>, FormatError> {
        if self.head.lanes[lane].fallback.is_none() {
            return Ok(None);
        }
        let bytes = Tail::decode(&self.tail, &self.head)?.lanes.swap_remove(lane).fallback;
        let lane = &mut self.head.lanes[lane];
        let key = Key {
            algorithm: lane.algorithm.clone(),
            bytes: bytes.ok_or(FormatError::Damaged("a fallback key"))?,
        };
        if let Some(state) = lane.fallback.as_mut().filter(|state| beside.is_empty() && !state.used)
        {
            state.used = true;
            self.note_news();
        }
        // The two kinds of ID often collide, and an answer has room for one: the spent key's.
        let collides = beside.iter().any(|issued| issued.key.entry().id() == key.entry().id());
        Ok((!collides).then_some(key))
    }
}
