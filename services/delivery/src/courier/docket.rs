//! Tells a run of bad items from a bridge that takes probes and fails all real work.
//!
//! A few items may be set aside on the word of probes alone. After that nothing is, until the bridge
//! has taken another item of the same kind. The senders whose items failed are then known to be at
//! fault, and their further bad items cost one attempt each.

use std::{collections::VecDeque, time::Duration};

use foldhash::HashMap;
use keywell_store::hash_of_user;
use tokio::time::Instant;

use crate::json::pieces::{Kind, Pieces, sender_of};

const UNPROVEN: usize = 5;
const MAX_SENDERS: usize = 10_000;
const GUILTY_FOR: Duration = Duration::from_secs(600);
/// After hanging or crashing the bridge so often, a sender's items are set aside unsent.
const HARMS_TO_BAR: u32 = 2;

/// What matters of a piece.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Party {
    pub kind: Kind,
    sender: u64,
    /// Otherwise `sender` stands for all of its kind that name nobody.
    is_named: bool,
}

#[derive(Default)]
pub struct Docket {
    doubts: HashMap<Kind, Doubt>,
    /// With the time of the last offence, and the harms done.
    guilty: HashMap<u64, (Instant, u32)>,
    /// Set aside while the bridge was unwell, and now to go before anything else.
    pub overdue: VecDeque<u64>,
}

/// What has failed since the bridge last took a piece of one kind.
#[derive(Default)]
struct Doubt {
    /// With the harms that each has done.
    senders: HashMap<u64, u32>,
    set_aside: Vec<u64>,
}

impl Party {
    pub fn of(pieces: &Pieces, index: usize) -> Self {
        let (kind, name) = (pieces.kind(index), sender_of(pieces.json(index)));
        let sender = if name.is_empty() { kind as u64 } else { hash_of_user(&name) };
        Self { kind, sender, is_named: !name.is_empty() }
    }
}

impl Docket {
    /// Whether no piece needs a closer look.
    pub fn is_clear(&mut self) -> bool {
        self.doubts.is_empty() && !self.has_guilty()
    }

    pub fn has_guilty(&mut self) -> bool {
        self.guilty.retain(|_, (since, _)| since.elapsed() < GUILTY_FOR);
        !self.guilty.is_empty()
    }

    pub fn is_guilty(&self, party: Party) -> bool {
        self.guilty.contains_key(&party.sender)
    }

    pub fn is_barred(&self, party: Party) -> bool {
        party.is_named
            && self.guilty.get(&party.sender).is_some_and(|(_, harms)| *harms >= HARMS_TO_BAR)
    }

    pub fn has_failed(&self, party: Party) -> bool {
        self.doubts.get(&party.kind).is_some_and(|doubt| doubt.senders.contains_key(&party.sender))
    }

    pub fn may_blame(&self, party: Party) -> bool {
        let doubt = self.doubts.get(&party.kind);
        self.is_guilty(party) || doubt.is_none_or(|doubt| doubt.set_aside.len() < UNPROVEN)
    }

    /// A piece has failed alone. `set_aside` is its number there, if it went there.
    pub fn note_failure(&mut self, party: Party, is_harm: bool, set_aside: Option<u64>) {
        if let Some((since, harms)) = self.guilty.get_mut(&party.sender) {
            (*since, *harms) = (Instant::now(), *harms + u32::from(is_harm));
            return;
        }
        let doubt = self.doubts.entry(party.kind).or_default();
        doubt.set_aside.extend(set_aside);
        if doubt.senders.len() < MAX_SENDERS {
            *doubt.senders.entry(party.sender).or_default() +=
                u32::from(is_harm && set_aside.is_some());
        }
    }

    /// The bridge has taken a piece in its turn, which speaks for a sender that has done no harm.
    pub fn note_success(&mut self, party: Party) {
        self.convict(party.kind);
        if self.guilty.get(&party.sender).is_some_and(|(_, harms)| *harms == 0) {
            self.guilty.remove(&party.sender);
        }
    }

    /// The bridge takes other pieces of this kind.
    pub fn convict(&mut self, kind: Kind) {
        let Some(doubt) = self.doubts.remove(&kind) else { return };
        if self.guilty.len() < MAX_SENDERS {
            // Harm that was done in doubt may have been the bridge's own trouble, so it bars nobody.
            let convicted = |(sender, harms): (u64, u32)| {
                (sender, (Instant::now(), harms.min(HARMS_TO_BAR - 1)))
            };
            self.guilty.extend(doubt.senders.into_iter().map(convicted));
        }
    }

    /// What would be due if the bridge turned out to have been unwell.
    pub fn unproven(&self, kind: Kind) -> Vec<u64> {
        self.doubts.get(&kind).map(|doubt| doubt.set_aside.clone()).unwrap_or_default()
    }

    /// The bridge has taken a piece that it had failed again and again, so the fault was its own.
    pub fn acquit(&mut self, unproven: Vec<u64>) {
        let mut overdue = unproven;
        overdue.extend(self.doubts.drain().flat_map(|(_, doubt)| doubt.set_aside));
        overdue.sort_unstable();
        overdue.dedup();
        *self = Self { overdue: overdue.into(), ..Self::default() };
    }
}
