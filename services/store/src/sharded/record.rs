//! A device's record as a log's replica holds it, with as many of its bodies as are at hand.

use bytes::Bytes;
use keywell_domain::{Cells, DeviceRef, Head, HeadBytes, Key, OpenError, Version};
use serde::{Deserialize, Serialize};

use super::{Bodies, Row, layout::Layout};
use crate::{
    Scope,
    cache::{DEVICE_KEYS, Excerpt, STOCK, TAIL, digest_of},
};

/// For each device that was asked for, its record if it has one.
pub type Found<T> = Vec<crate::Result<Option<T>>>;

/// For another replica's claim. One that wants more asks again, for the whole record.
const EXCERPT_BYTES: usize = 4 * Key::PACKED_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    Head,
    Claim,
    Record,
    DeviceKeys,
    All,
}

impl From<Scope> for Want {
    fn from(scope: Scope) -> Self {
        match scope {
            Scope::Head => Self::Head,
            Scope::Claim => Self::Claim,
            Scope::Record => Self::Record,
        }
    }
}

/// All that a condition needs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Known {
    pub version: Version,
    pub head: HeadBytes,
    /// Every cell is from these logs. Otherwise a write from before them may yet surface in the
    /// row, so the device's first entry must carry all its cells.
    pub is_ours: bool,
}

impl Known {
    pub fn of_row(row: &Row, base: u64) -> Self {
        let head = row.head.clone();
        match position_of(row, base).and(row.origin) {
            Some(origin) => Self { version: origin.version, head, is_ours: true },
            None => Self { version: digest_of(&head), head, is_ours: false },
        }
    }
}

/// The entry that a row reflects, if a checkpoint under this base wrote it.
pub fn position_of(row: &Row, base: u64) -> Option<u64> {
    let revision = Head::decode(&row.head).ok()?.revision();
    row.origin.filter(|_| row.written_at == base + revision).map(|origin| origin.position)
}

/// Whether a row that has keys came from outside, into a table that these logs began with empty.
pub fn is_loaded_later(row: &Row, layout: &Layout) -> bool {
    layout.began_empty
        && position_of(row, layout.base).is_none()
        && Head::decode(&row.head).is_ok_and(|head| head.epoch() >= layout.restore_epoch)
}

/// Takes the head of a row that can't be trusted for lost, so that it fails its device alone. The
/// revision that mends it then outranks the row.
pub fn vetted(device: &DeviceRef, mut row: Row, layout: &Layout) -> Row {
    let hides_checkpoints = |head: &Head| row.written_at >= layout.base + head.revision();
    match Head::decode(&row.head) {
        Ok(head) if row.origin.is_some() && row.written_at == layout.base + head.revision() => {
            return row;
        }
        Ok(_) if is_loaded_later(&row, layout) => {
            tracing::error!(?device, "a row is from a snapshot: raise --restore-epoch");
        }
        Ok(head) if hides_checkpoints(&head) => tracing::error!(
            ?device,
            "a row has a later timestamp than the logs, so keys could be issued twice. Set the \
             database's clocks right, and raise --restore-epoch"
        ),
        Ok(_) => return row,
        Err(_) => {}
    }
    row.head = Head::lost(row.written_at.saturating_sub(layout.base));
    row
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub known: Known,
    pub bodies: Bodies,
    /// As in [`Cells`].
    pub excerpt_at: Option<u32>,
}

impl Record {
    pub fn new(known: Known, bodies: Bodies) -> Self {
        Self { known, bodies, excerpt_at: None }
    }

    pub fn of_excerpt(known: Known, Excerpt { offset, keys }: Excerpt) -> Self {
        Self { known, bodies: [None, Some(keys), None], excerpt_at: Some(offset) }
    }

    /// The cells that `want` calls for. Most claims need only the stock.
    pub fn needs(&self, want: Want) -> &'static [usize] {
        let head = &self.known.head;
        let is_its_stock =
            |stock: &Bytes| Head::decode(head).is_ok_and(|it| it.was_written_with(stock));
        match want {
            Want::Head => &[],
            Want::Claim
                if Head::next_key_in_stock(head).is_some()
                    && self.bodies[STOCK].as_ref().is_none_or(is_its_stock) =>
            {
                &[STOCK]
            }
            Want::Claim | Want::Record => &[TAIL, STOCK],
            Want::DeviceKeys => &[DEVICE_KEYS],
            Want::All => &[TAIL, STOCK, DEVICE_KEYS],
        }
    }

    /// With only what `want` calls for, if all of that is here.
    pub fn cut_to(mut self, want: Want) -> Option<Self> {
        let (needs, mut bodies) = (self.needs(want), Bodies::default());
        for cell in needs {
            bodies[*cell] = Some(self.bodies[*cell].take()?);
        }
        Some(Self { known: self.known, bodies, excerpt_at: (needs == [STOCK]).then_some(0) })
    }

    /// Leaves only the next few keys of a stock that is for a claim.
    pub fn abridge(&mut self) {
        if let (Some(0), Some(stock)) = (self.excerpt_at, &mut self.bodies[STOCK])
            && let Some(start) = Head::next_key_in_stock(&self.known.head)
            && start as usize <= stock.len()
        {
            *stock = stock.slice(start as usize..stock.len().min(start as usize + EXCERPT_BYTES));
            self.excerpt_at = Some(start);
        }
    }

    /// Whether it has cells of different writes. Cells that are not at hand count as right, and
    /// so does a tail without its stock.
    pub fn is_torn(&self) -> bool {
        let Ok(head) = Head::decode(&self.known.head) else { return false };
        let [tail, stock, device_keys] = &self.bodies;
        let opened = || keywell_domain::Record::open(Some(self.clone().into_cells()), u64::MAX);
        (tail.is_some() && stock.is_some() && opened().err() == Some(OpenError::Torn))
            || stock.as_ref().is_some_and(|stock| !head.was_written_with(stock))
            || device_keys.as_ref().is_some_and(|it| head.device_keys(it) == Err(OpenError::Torn))
    }

    pub fn into_cells(self) -> Cells {
        let [tail, stock, _] = self.bodies.map(Option::unwrap_or_default);
        let Known { version, head, .. } = self.known;
        Cells { version, head, tail, stock, excerpt_at: self.excerpt_at }
    }
}

pub fn empty_bodies() -> Bodies {
    [(); 3].map(|()| Some(Bytes::new()))
}

/// Lays newer cells over older ones.
pub fn overlay(older: &mut Bodies, newer: &Bodies) {
    for (older, newer) in older.iter_mut().zip(newer).filter(|(_, newer)| newer.is_some()) {
        older.clone_from(newer);
    }
}
