//! Picks the next transaction for the bridge, and freezes it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use keywell_store::{fitting, now_ms};

use super::{
    Courier, Sending,
    body::{self, Opened, Source},
    counts::Taken,
    docket::Party,
};
use crate::{
    Result,
    aside::{Fate, Label, mark_of},
    front::{Frozen, Work, new_id},
    json::{body::Body, merge::Merged, pieces::Pieces},
    queue::Item,
};

/// Of transactions that are joined, at first. It halves with each 413.
pub const MAX_JOINED_BYTES: usize = 128 << 10;
/// As JSON strings they may take twice this, and must fit the front's register.
const MAX_KEPT_FIGURE_BYTES: usize = 384 << 10;
const BARRED: &str = "not sent: other items of its sender hung or crashed the bridge";

impl Courier<'_> {
    /// Says whether there may be more to do at once. After a failure the state is still fit to save,
    /// but the courier must end.
    pub async fn freeze_next(&mut self) -> Result<bool> {
        let control = &self.relay.control;
        if let Some(number) = self.docket.overdue.pop_front() {
            if let Some(item) = control.set_aside.item(number).await? {
                self.freeze(Work::Retry(number), Source::of_set_aside(&item), Taken::default())
                    .await?;
            }
            return Ok(true);
        }
        let mut waiting = self.waiting().await?;
        // In turns with all else, so that neither holds up the other.
        let was_retry = matches!(self.last_work, Work::Retry(_));
        if self.search.is_none()
            && !(was_retry && (!waiting.is_empty() || self.counts.is_due()))
            && let Some(item) = self.retries.next(&control.set_aside).await?
        {
            let source = Source::of_set_aside(&item);
            return self.freeze(Work::Retry(item.number), source, Taken::default()).await;
        }
        if waiting.is_empty() && self.unsaved && !self.counts.is_due() {
            // More is likely to follow at once, and then one write will do for both.
            tokio::select! {
                biased;
                () = self.counts.feed.wait_until_due() => {}
                _ = self.appended.changed() => waiting = self.waiting().await?,
            }
        }
        let Some(first) = waiting.first() else {
            return Ok(self.freeze_counts().await? || was_retry && self.forget_last_work());
        };
        if first.number > self.state.value.next {
            self.state.value.pass_to(first.number);
        }
        let whole = self.joinable(&waiting)?;
        if let Some(last) = whole.last() {
            let (work, counts) =
                (Work::Whole(first.number..last.number + 1), self.counts.take().await?);
            return self.freeze(work, Source::of(whole), counts).await;
        }
        let holds_counts = self.search.as_ref().is_some_and(|search| search.holds_counts);
        if self.last_work != Work::Counts && !holds_counts && self.freeze_counts().await? {
            return Ok(true);
        }
        if let Some((opened, piece)) = self.next_to_try().await? {
            return self.freeze_pieces(opened, piece..piece + 1).await;
        }
        let opened = self.open(first)?;
        self.opened_first = Some(opened.clone());
        self.freeze_first_pieces(opened).await
    }

    fn forget_last_work(&mut self) -> bool {
        self.last_work = Work::Counts;
        true
    }

    /// The first that wait.
    async fn waiting(&mut self) -> Result<Vec<Item>> {
        let (backlog, next) = (&self.relay.control.backlog, self.state.value.next);
        self.appended.mark_unchanged();
        let mut slice = backlog.next_items(next).await?;
        if slice.is_empty() {
            backlog.head.read().await?;
            slice = backlog.next_items(next).await?;
        }
        // Only for a bridge that is taking them, so that an operator skips no more than one.
        let room = if self.is_flowing { self.joined_bytes } else { 0 };
        let count = fitting(slice.iter().map(|item| item.body.len()), room);
        Ok(slice.iter().take(count).cloned().collect())
    }

    /// Those that can go whole, as one transaction. None, if the first must go in pieces.
    fn joinable<'b>(&mut self, waiting: &'b [Item]) -> Result<&'b [Item]> {
        let (front, has_guilty) = (&self.state.value, self.docket.has_guilty());
        let has_guilty_piece = |item: &Item| {
            let pieces = Pieces::parse(&item.body);
            pieces.is_ok_and(|it| (0..it.len()).any(|at| self.docket.is_guilty(Party::of(&it, at))))
        };
        let needs_care = |item: &Item| {
            item.number < front.careful_until
                || front.begun.contains_key(&item.number)
                || (has_guilty && has_guilty_piece(item))
        };
        if self.search.is_some() || needs_care(&waiting[0]) {
            return Ok(&[]);
        }
        (self.window, self.expects_harm, self.opened_first) = (1, false, None);
        let mut merged = Merged::default();
        let joins = |item: &&'b Item| {
            waiting.len() > 1
                && !needs_care(item)
                && Body::parse(&item.body).is_ok_and(|it| merged.add(&it))
        };
        Ok(&waiting[..waiting.iter().take_while(joins).count().max(1)])
    }

    pub(super) fn open(&mut self, item: &Item) -> Result<Arc<Opened>> {
        // A drop at the bound may have raced its first piece, and its pieces would all go again.
        if let Some(first) = self.opened_first.clone().filter(|it| it.item.number == item.number) {
            return Ok(self.opened.insert(first).clone());
        }
        let is_it =
            |it: &Arc<Opened>| (it.item.number, it.shape.bytes) == (item.number, item.body.len());
        let opened = self.opened.take().filter(is_it).map_or_else(|| Opened::of(item), Ok)?;
        Ok(self.opened.insert(opened).clone())
    }

    /// Says whether there were any.
    async fn freeze_counts(&mut self) -> Result<bool> {
        let counts = self.counts.take().await?;
        if counts.changes.iter().any(|(_, counts)| counts.is_some()) {
            return self.freeze(Work::Counts, Source::default(), counts).await;
        }
        if let Some(cursor) = counts.cursor {
            (self.state.value.cursor, self.unsaved) = (cursor, true);
        }
        Ok(false)
    }

    async fn freeze_first_pieces(&mut self, opened: Arc<Opened>) -> Result<bool> {
        let (number, shape) = (opened.item.number, opened.shape);
        let waiting = self.state.value.waiting(number, shape, 0);
        self.search.take_if(|search| search.first != (number, waiting.start));
        if waiting.is_empty() {
            self.state.value.pass_to(number + 1);
            self.unsaved = true;
            return Ok(true);
        }
        let (party, alone) = (|at| Party::of(&opened.pieces, at), waiting.start..waiting.start + 1);
        if self.docket.is_barred(party(alone.start)) {
            let source = opened.source(alone.clone());
            let label = Label {
                homeserver_id: source.homeserver_id,
                reason: BARRED.into(),
                fate: Fate::Kept,
            };
            let (body, mark) = (
                opened.pieces.render(alone.clone()),
                mark_of(&format!("{number}-{}", alone.start)),
            );
            label.write_to(&self.relay.control.set_aside, body.into(), mark).await?;
            self.state.value.finish_pieces(number, alone, shape);
            self.unsaved = true;
            return Ok(true);
        }
        let window = if self.search.is_some() { 1 } else { self.window };
        let innocent =
            waiting.clone().take(window).take_while(|at| !self.docket.is_guilty(party(*at)));
        let pieces = waiting.start..waiting.start + innocent.count().max(1);
        self.freeze_pieces(opened, pieces).await
    }

    async fn freeze_pieces(&mut self, opened: Arc<Opened>, pieces: Range<usize>) -> Result<bool> {
        let source = opened.source(pieces.clone());
        let work = Work::Pieces { number: opened.item.number, pieces, of: opened.shape };
        self.freeze(work, source, Taken::default()).await
    }

    async fn freeze(&mut self, work: Work, source: Source, counts: Taken) -> Result<bool> {
        let bodies = source.bodies()?;
        let figures = self.relay.figures(&bodies, &counts.changes).await?;
        let body = body::join(bodies, &figures, self.relay.settings.count_fields)?;
        self.state.value.frozen = Some(Frozen {
            id: new_id(),
            frozen_ms: now_ms(),
            work: work.clone(),
            bytes: body.len(),
            figures: Some(figures).filter(|[a, b]| a.len() + b.len() <= MAX_KEPT_FIGURE_BYTES),
            cursor: counts.cursor.clone(),
        });
        self.sending = Some(Sending::new(body, source.homeserver_id, Some(counts)));
        self.counts.feed.stay_alert();
        (self.last_work, self.unsaved) = (work, true);
        Ok(true)
    }

    /// The body of what an earlier courier froze, unless that can't be made again.
    pub(super) async fn make_again(
        &self,
        frozen: &mut Frozen,
    ) -> Result<Option<(Bytes, Option<String>)>> {
        let Some(source) = self.relay.control.source_of(frozen).await? else { return Ok(None) };
        let bodies = source.bodies()?;
        let figures = match &frozen.figures {
            Some(figures) => figures.clone(),
            // The counts that rode along are sent again by themselves.
            None => {
                frozen.cursor = None;
                self.relay.figures(&bodies, &[]).await?
            }
        };
        let body = body::join(bodies, &figures, self.relay.settings.count_fields)?;
        frozen.bytes = body.len();
        Ok(Some((body, source.homeserver_id)))
    }
}
