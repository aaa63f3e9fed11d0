//! What a read of a device's fallback key or identity may show.

use crate::Fact;

/// For each kind of fact, the place of the last change that was acknowledged.
pub type Settled = [usize; 2];

/// One device's changes, which it sends one at a time.
pub struct Facts {
    changes: Vec<Fact>,
    settled: Settled,
}

impl Default for Facts {
    fn default() -> Self {
        Self { changes: vec![Fact::Fallback(None), Fact::Identity(None)], settled: [0; 2] }
    }
}

fn kind(fact: Fact) -> usize {
    usize::from(matches!(fact, Fact::Identity(_)))
}

impl Facts {
    pub fn propose(&mut self, fact: Fact) {
        self.changes.push(fact);
    }

    pub fn settle(&mut self, fact: Fact) {
        self.settled[kind(fact)] = self.changes.len();
        self.changes.push(fact);
    }

    pub fn settled(&self) -> Settled {
        self.settled
    }

    /// After a restore, anything that was ever true may be so again.
    pub fn unsettled(self) -> Self {
        Self { settled: [0; 2], ..self }
    }

    /// Whether a read that began at `since` may show it.
    pub fn may_hold(&self, fact: Fact, since: Settled) -> bool {
        self.changes[since[kind(fact)]..].contains(&fact)
    }
}
