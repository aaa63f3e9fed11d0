//! While the first piece fails and can't be blamed, looks for a later one that the bridge takes.
//! That shows whose fault it is, and nobody waits behind a run of bad items.

use std::sync::Arc;

use super::{Courier, body::Opened, docket::Party};
use crate::{Result, json::pieces::Kind};

const TRIES_A_ROUND: usize = 256;

/// A transaction's number, and a piece of it.
pub type Spot = (u64, usize);

pub struct Search {
    /// The piece that holds up the queue.
    pub first: Spot,
    pub kind: Kind,
    /// What was set aside before it, on the word of probes alone.
    pub unproven: Vec<u64>,
    /// The bridge has taken another piece of its kind.
    pub is_over: bool,
    /// It hangs or crashes the bridge, so a piece of any kind will do for that.
    pub is_harmful: bool,
    /// Of the pieces that have failed since the bridge last took one of the same kind.
    pub failed_kinds: Vec<Kind>,
    /// In this round. Then the first piece has its turn again.
    pub tries_left: usize,
    /// Counts have failed in this round.
    pub holds_counts: bool,
    /// Where to look on for a sender who has not failed, and for anyone.
    positions: [Spot; 2],
}

impl Search {
    pub fn after(first: Spot, kind: Kind, unproven: Vec<u64>) -> Self {
        let positions = [(first.0, first.1 + 1); 2];
        Self {
            first,
            kind,
            unproven,
            is_over: false,
            is_harmful: false,
            failed_kinds: Vec::new(),
            tries_left: 0,
            holds_counts: false,
            positions,
        }
    }

    pub fn begin_round(&mut self, is_harmful: bool) {
        (self.tries_left, self.holds_counts, self.is_harmful) = (TRIES_A_ROUND, false, is_harmful);
    }
}

impl Courier<'_> {
    /// Each sender's first piece comes first, which keeps their order.
    pub(super) async fn next_to_try(&mut self) -> Result<Option<(Arc<Opened>, usize)>> {
        let Some(search) = self.search.as_mut().filter(|search| search.tries_left > 0) else {
            return Ok(None);
        };
        search.tries_left -= 1;
        let (first, kind, mut positions) = (search.first, search.kind, search.positions);
        let mut found = self.look_on(&mut positions[0], kind, false).await?;
        if found.is_none() {
            found = self.look_on(&mut positions[1], kind, true).await?;
        }
        if let Some(search) = &mut self.search {
            search.positions = positions;
            if found.is_none() {
                (search.tries_left, search.positions[1]) = (0, (first.0, first.1 + 1));
            }
        }
        Ok(found)
    }

    async fn look_on(
        &mut self,
        position: &mut Spot,
        kind: Kind,
        takes_anyone: bool,
    ) -> Result<Option<(Arc<Opened>, usize)>> {
        loop {
            let slice = self.relay.control.backlog.next_items(position.0).await?;
            for item in slice.iter() {
                let opened = self.open(item)?;
                *position = (*position).max((item.number, 0));
                let mut waiting = self.state.value.waiting(item.number, opened.shape, position.1);
                while !waiting.is_empty() {
                    let party = Party::of(&opened.pieces, waiting.start);
                    position.1 = waiting.start + 1;
                    let is_new = !self.docket.has_failed(party) && !self.docket.is_guilty(party);
                    let is_work = party.kind != Kind::Figures || kind == Kind::Figures;
                    if is_work && (is_new || (takes_anyone && !self.docket.is_barred(party))) {
                        return Ok(Some((opened, waiting.start)));
                    }
                    waiting = self.state.value.waiting(item.number, opened.shape, position.1);
                }
                *position = (item.number + 1, 0);
            }
            if slice.is_last {
                return Ok(None);
            }
            tokio::task::yield_now().await;
        }
    }
}
