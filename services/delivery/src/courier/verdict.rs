//! What follows from the bridge's answer: for a transaction that it took, and one that is at fault.

use std::sync::Arc;

use super::{
    Courier,
    body::Opened,
    counts::Outgoing,
    docket::Party,
    search::{Search, Spot},
};
use crate::{
    Result,
    aside::{self, Fate, Label, mark_of},
    backlog,
    front::{Frozen, Work},
    json::pieces::{Kind, Pieces},
    trace,
};

/// Beyond so many pieces that went ahead, any kind ends a search. They must fit the front.
const MAX_SCATTERED: usize = 1000;

/// The same for this part of the backlog's bound, since no transaction that is begun is dropped.
const BEGUN_DIVISOR: u64 = 4;

/// Where a transaction stands to the piece that holds up the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// None does.
    Usual,
    /// It is that piece.
    Blocking,
    /// It was only tried to see how the bridge is, or is tried again from what is set aside.
    Trying,
}

fn spot_of(work: &Work) -> Option<Spot> {
    if let Work::Pieces { number, pieces, .. } = work {
        Some((*number, pieces.start))
    } else {
        None
    }
}

impl Courier<'_> {
    pub(super) fn role_of(&self, work: &Work) -> Role {
        match (&self.search, work) {
            (_, Work::Retry(_)) => Role::Trying,
            (None, _) => Role::Usual,
            (Some(search), _) if spot_of(work) != Some(search.first) => Role::Trying,
            (Some(search), _) if search.is_over => Role::Usual,
            (Some(_), _) => Role::Blocking,
        }
    }

    /// The transaction and the party of a piece that goes alone.
    pub(super) async fn lone_piece(&mut self, work: &Work) -> Result<Option<(Arc<Opened>, Party)>> {
        let Work::Pieces { number, pieces, of } = work else { return Ok(None) };
        let is_it = |opened: &Arc<Opened>| (opened.item.number, opened.shape) == (*number, *of);
        if pieces.len() == 1
            && !self.opened.as_ref().is_some_and(is_it)
            && let Some(item) = self.relay.control.backlog.item(*number).await?
        {
            self.open(&item)?;
        }
        let opened = self.opened.clone().filter(|it| pieces.len() == 1 && is_it(it));
        Ok(opened.map(|opened| (opened.clone(), Party::of(&opened.pieces, pieces.start))))
    }

    pub(super) async fn confirm(&mut self, frozen: &Frozen, body: &bytes::Bytes) -> Result<()> {
        self.relay.last_confirmed.lock().clone_from(&frozen.id);
        self.state.value.taken_ms = Some(keywell_store::now_ms());
        trace::transaction(self.relay.control.keys.tracer(), "taken by the bridge", body);
        let is_first =
            self.search.as_ref().is_none_or(|it| spot_of(&frozen.work) == Some(it.first));
        let taken = (!self.docket.is_clear()).then(|| Pieces::parse(body).ok()).flatten();
        // Figures that only ride along say nothing.
        let parties = taken.iter().flat_map(|pieces| {
            let count = Some(pieces.count_before(Kind::Figures)).filter(|it| *it > 0);
            (0..count.unwrap_or(pieces.len())).map(move |at| Party::of(pieces, at))
        });
        match self.search.take_if(|_| is_first) {
            Some(search) => self.docket.acquit(search.unproven),
            None if is_first => parties.for_each(|party| self.docket.note_success(party)),
            None => self.note_overtaking(Vec::from_iter(parties.map(|party| party.kind))),
        }
        if is_first {
            if self.state.value.failure.take().is_some() {
                tracing::info!(transaction = frozen.id, "the bridge answers again");
            }
            (self.is_flowing, self.pauses) = (true, 0);
            self.window = if self.expects_harm { 1 } else { self.window.saturating_mul(2) };
        }
        self.trial.reset();
        self.finish(frozen).await
    }

    fn note_overtaking(&mut self, kinds: Vec<Kind>) {
        let Some(search) = &mut self.search else { return };
        let (front, bound) = (&self.state.value, self.relay.settings.max_backlog);
        let is_work = kinds.iter().any(|kind| *kind != Kind::Figures);
        if kinds.contains(&search.kind)
            || (search.is_harmful && is_work)
            || front.scattered() >= MAX_SCATTERED
            || front.begun_bytes() > bound.bytes / BEGUN_DIVISOR
        {
            self.docket.convict(search.kind);
            (search.is_over, search.tries_left) = (true, 0);
        }
        // The bridge may be well again, and then the first piece must not wait for this round's end.
        for kind in search.failed_kinds.extract_if(.., |kind| kinds.contains(kind)) {
            self.docket.convict(kind);
            search.tries_left = 0;
        }
    }

    /// Is done with a transaction that the bridge has.
    pub(super) async fn finish(&mut self, frozen: &Frozen) -> Result<()> {
        if let Work::Retry(number) = frozen.work {
            aside::remove(&self.relay.control.set_aside, &[number]).await?;
            tracing::info!(id = aside::id_of(number), "the bridge took an item that was set aside");
        }
        self.put_behind();
        Ok(())
    }

    pub(super) fn put_behind(&mut self) {
        self.state.value.finish();
        (self.sending, self.unsaved) = (None, true);
    }

    /// Gives up this way of sending what is frozen. All of it still waits.
    pub(super) fn thaw(&mut self) {
        let has_counts = self.state.value.frozen.take().is_some_and(|it| it.cursor.is_some());
        match self.sending.take().and_then(|sending| sending.counts) {
            Some(counts) => self.counts.put_back(counts),
            None if has_counts => {
                self.counts = Outgoing::after(self.relay, &self.state.value.cursor)
            }
            None => {}
        }
        self.unsaved = true;
    }

    /// For a 413. Says whether it can be sent in smaller parts.
    pub(super) fn shrink(&mut self, frozen: &Frozen, body: &bytes::Bytes) -> bool {
        let pieces = match &frozen.work {
            Work::Whole(numbers) if numbers.end - numbers.start > 1 => {
                self.joined_bytes = self.joined_bytes.min(body.len()) / 2;
                0
            }
            Work::Whole(numbers) => {
                self.state.value.careful_until = numbers.end;
                Pieces::parse(body).map_or(0, |pieces| pieces.len())
            }
            Work::Pieces { pieces, .. } if pieces.len() > 1 => pieces.len(),
            Work::Counts => match self.sending.as_ref().and_then(|it| it.counts.as_ref()) {
                Some(counts) if !self.counts.note_too_large(counts.changes.len()) => return false,
                _ => 0,
            },
            Work::Pieces { .. } | Work::Retry(_) => return false,
        };
        self.window = (pieces / 2).max(1);
        self.trial.reset();
        self.thaw();
        true
    }

    /// For a transaction that was only tried, and failed.
    pub(super) async fn give_up(&mut self, frozen: &Frozen) -> Result<()> {
        let is_harm = self.trial.was_harmed();
        if let Some((_, party)) = self.lone_piece(&frozen.work).await? {
            self.docket.note_failure(party, is_harm, None);
            if let Some(search) =
                self.search.as_mut().filter(|it| !it.failed_kinds.contains(&party.kind))
            {
                search.failed_kinds.push(party.kind);
            }
        }
        if let Some(search) = &mut self.search {
            search.holds_counts |= frozen.work == Work::Counts;
            // Each further try would cost minutes, or add to the bridge's load.
            if is_harm || self.trial.was_busy() {
                search.tries_left = 0;
            }
        }
        let set_aside = &self.relay.control.set_aside;
        if let (Work::Retry(number), true) = (&frozen.work, is_harm)
            && let Some(item) = set_aside.item(*number).await?
        {
            let label =
                Label { reason: self.complaint.clone(), fate: Fate::Kept, ..Label::of(&item) };
            aside::relabel(set_aside, *number, &label).await?;
        }
        self.trial.reset();
        self.thaw();
        Ok(())
    }

    /// For a transaction that fails while the bridge takes probes.
    pub(super) async fn isolate(&mut self, frozen: &Frozen, body: &bytes::Bytes) -> Result<()> {
        let (is_harm, lone) = (self.trial.was_harmed(), self.lone_piece(&frozen.work).await?);
        self.trial.reset_warily();
        match (&frozen.work, lone) {
            (Work::Pieces { number, pieces, .. }, Some((_, party)))
                if !self.docket.may_blame(party) =>
            {
                self.docket.note_failure(party, is_harm, None);
                let (first, unproven) = ((*number, pieces.start), self.docket.unproven(party.kind));
                self.search.take_if(|search| search.first != first || search.is_over);
                self.search
                    .get_or_insert_with(|| Search::after(first, party.kind, unproven))
                    .begin_round(is_harm);
                self.thaw();
                return Ok(());
            }
            (_, Some((_, party))) => {
                self.check_is_current().await?;
                let label = Label {
                    homeserver_id: self.sending.as_ref().and_then(|it| it.homeserver_id.clone()),
                    reason: self.complaint.clone(),
                    fate: if is_harm { Fate::Kept } else { Fate::Retried },
                };
                let number = label
                    .write_to(&self.relay.control.set_aside, body.clone(), mark_of(&frozen.id))
                    .await?;
                trace::transaction(self.relay.control.keys.tracer(), "set aside", body);
                self.docket.note_failure(party, is_harm, number);
                (self.search, self.state.value.failure) = (None, None);
                self.put_behind();
            }
            // From the queue, they are sent device by device.
            (Work::Counts, None) => {
                self.relay
                    .control
                    .backlog
                    .append(backlog::own_transaction("", &frozen.id, body.clone()))
                    .await?;
                self.put_behind();
            }
            (work, None) => {
                let until = work.numbers().map_or(0, |numbers| numbers.end);
                self.state.value.careful_until = self.state.value.careful_until.max(until);
                self.expects_harm |= is_harm;
                self.thaw();
            }
        }
        (self.window, self.pauses) = (1, 0);
        Ok(())
    }
}
