//! The limit on the size of a claim's answer.
//!
//! A claim that could be too large is first measured, and refused whole. Keys can arrive after
//! that, so each device also takes its share of the room before its keys are spent.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use keywell_domain::{Limits, Rejection};

/// One device's part of the room in an answer.
pub struct Share {
    left: Arc<AtomicUsize>,
    taken: usize,
}

impl Share {
    /// Empty shares of one new room.
    pub fn all_of(bytes: usize) -> impl Iterator<Item = Self> + Send {
        let left = Arc::new(AtomicUsize::new(bytes));
        std::iter::repeat_with(move || Self { left: left.clone(), taken: 0 })
    }

    /// Takes `bytes` in the place of what it had, since a claim that lost a race runs again.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let resized = |left: usize| (left + self.taken).checked_sub(bytes);
        let fits = self.left.fetch_update(Relaxed, Relaxed, resized).is_ok();
        if fits {
            self.taken = bytes;
        }
        fits
    }
}

pub fn too_large(limits: &Limits) -> Rejection {
    Rejection::TooLarge(format!(
        "The answer would be over {} bytes (--max-claim-answer-bytes): claim fewer keys at once",
        limits.claim_answer_bytes
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_that_is_taken_again_counts_once() {
        let mut shares = Vec::from_iter(Share::all_of(10).take(2));
        assert!(shares[0].resize(6) && shares[0].resize(7));
        assert!(!shares[1].resize(4) && shares[1].resize(3));
    }
}
