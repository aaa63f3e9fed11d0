//! Walks a log's segments.

use super::{
    Database, END_ONLY, Entry, SegmentEnd, SegmentId, Sequel,
    layout::{Directory, Layout, gap},
};
use crate::{Result, StoreError};

/// A segment's size bounds a page too.
const ENTRIES_A_PAGE: usize = 500;

/// A place in a log: the next entry to read, or to append.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tip {
    pub segment: SegmentId,
    pub next: u64,
}

pub struct Step {
    /// They follow on without a gap.
    pub entries: Vec<Entry>,
    pub tip: Tip,
    pub stop: Option<Stop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The log had no more when the read began.
    End,
    Closed,
    /// The next entry was trimmed, or lost.
    Gone,
}

pub async fn read_on(database: &dyn Database, from: Tip) -> Result<Step> {
    metrics::counter!("keywell_log_reads_total").increment(1);
    let mut page = database.read_segment(from.segment, from.next, ENTRIES_A_PAGE).await?;
    let read = page.entries.len();
    let in_order = page.entries.iter().zip(from.next..).take_while(|(it, at)| it.position == *at);
    page.entries.truncate(in_order.count());
    let mut tip = Tip { next: from.next + page.entries.len() as u64, ..from };
    let stop = match page.end {
        _ if page.entries.len() < read => Some(Stop::Gone),
        None => (read == 0).then_some(Stop::Gone),
        Some(SegmentEnd { next, .. }) if next > tip.next => (read == 0).then_some(Stop::Gone),
        Some(SegmentEnd { next, .. }) if next < tip.next => {
            return Err(StoreError::new("a log ends before an entry that it was seen to have"));
        }
        Some(SegmentEnd { sequel: Sequel::Open, .. }) => Some(Stop::End),
        Some(SegmentEnd { sequel: Sequel::Closed, .. }) => Some(Stop::Closed),
        Some(SegmentEnd { sequel: Sequel::Segment(segment), .. }) => {
            tip.segment = segment;
            None
        }
    };
    Ok(Step { entries: page.entries, tip, stop })
}

/// The place of entry `position`, or the log's end if that comes first. `None` if it is trimmed.
pub async fn locate(
    database: &dyn Database,
    directory: &Directory,
    position: u64,
) -> Result<Option<Tip>> {
    Ok(walk(database, directory, position).await?.map(|(tip, _)| tip))
}

/// A log's end, and whether it is closed there.
pub async fn find_end(database: &dyn Database, layout: &Layout, log: usize) -> Result<(Tip, bool)> {
    // Twice, since a trim may come between the directory and the segment.
    for _ in 0..2 {
        let directory = layout.own_directory(database, log).await?;
        if let Some((end, sequel)) = walk(database, &directory, END_ONLY).await? {
            return Ok((end, sequel == Sequel::Closed));
        }
    }
    Err(gap(log))
}

/// With the sequel of that place's segment.
async fn walk(
    database: &dyn Database,
    directory: &Directory,
    position: u64,
) -> Result<Option<(Tip, Sequel)>> {
    let start = directory.segments.iter().rev().find(|(first, _)| *first <= position);
    let Some(&(_, mut segment)) = start else { return Ok(None) };
    loop {
        metrics::counter!("keywell_log_reads_total").increment(1);
        match database.read_segment(segment, END_ONLY, 2).await?.end {
            None => return Ok(None),
            Some(SegmentEnd { next, sequel: Sequel::Segment(later) }) if next <= position => {
                segment = later;
            }
            Some(SegmentEnd { next, sequel }) => {
                return Ok(Some((Tip { segment, next: next.min(position) }, sequel)));
            }
        }
    }
}
