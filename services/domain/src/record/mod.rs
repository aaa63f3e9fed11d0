//! A device's record while operations run on it.

mod adoption;
mod claim;
mod contents;
mod erasure;
mod fallback_report;
mod fingerprints;
mod forwarding;
mod history;
mod memory;
mod removal;
mod salvage;
mod upload;

use bytes::Bytes;

pub use self::{
    adoption::KeySet,
    claim::{Claim, Claimed, IssuedKey},
    erasure::Legacy,
    fallback_report::FallbackReport,
    forwarding::Parcel,
    history::{History, KeyState},
    upload::Uploaded,
};
use crate::{
    Cells, Change, Counts, FormatError, Head, Listing, PublicKey, Version,
    format::{open_cell, start_cell, tail::Tail},
    put_bytes,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A quorum read paired cells of different writes. Read again.
    #[error("a read mixed the cells of two writes")]
    Torn,
    /// Another replica knows of a restore that this one doesn't.
    #[error("the store holds data of restore epoch {0}: start with --restore-epoch {0}")]
    EpochAhead(u64),
    #[error(transparent)]
    Format(#[from] FormatError),
}

/// Any number of operations on one device, merged into at most one [`Change`].
///
/// Their answers hold only once that change is durable.
#[derive(Debug)]
pub struct Record {
    /// Its revision stays that of the stored record until the change is made.
    head: Head,
    tail: Bytes,
    stock: Bytes,
    excerpt_at: Option<u32>,
    new_device_keys: Option<Bytes>,
    stored_version: Option<Version>,
    was_held: bool,
    /// There was no record, or an erased one.
    was_vacant: bool,
    /// Its marker is to be put on its user's list again.
    relists: bool,
    erases: bool,
    claimed_seconds: Option<u32>,
    /// It lost its keys to a restore, and the store doesn't say so yet.
    restored: bool,
    changed: bool,
    /// Stays set if a later operation undoes the change: its caller may have seen the figures.
    has_news: bool,
}

impl Record {
    /// Opens what the store holds for a device, under restore epoch `epoch`.
    pub fn open(cells: Option<Cells>, epoch: u64) -> Result<Self, OpenError> {
        let excerpt_at = cells.as_ref().and_then(|cells| cells.excerpt_at);
        let (stored_version, mut head, tail, stock) = match cells {
            Some(Cells { version, head, tail, stock, .. }) => {
                (Some(version), Head::decode(&head)?, tail, stock)
            }
            None => (None, Head { epoch, ..Head::default() }, Bytes::new(), Bytes::new()),
        };
        if excerpt_at.is_none()
            && (open_cell(&tail)?.0 != head.tail_generation
                || open_cell(&stock)?.0 != head.stock_generation)
        {
            return Err(OpenError::Torn);
        }
        let mut restored = false;
        if head.is_from_before(epoch)? {
            // Any of its keys may have been issued after the backup, so all count as spent.
            for lane in &mut head.lanes {
                restored |= lane.left() > 0;
                (lane.stock.left, lane.tail.left) = (0, 0);
            }
            (head.epoch, head.taken_over) = (epoch, false);
        }
        let was_held = head.held;
        Ok(Self {
            was_vacant: stored_version.is_none() || head.erased,
            relists: false,
            erases: false,
            claimed_seconds: stored_version.and_then(Version::claimed_seconds),
            head,
            tail,
            stock,
            excerpt_at,
            new_device_keys: None,
            stored_version,
            was_held,
            restored,
            changed: false,
            has_news: false,
        })
    }

    /// What the device holds, or `None` if keywell doesn't hold the device.
    pub fn counts(&self) -> Option<Counts> {
        self.head.held.then(|| self.head.counts_of_lanes(false))
    }

    /// Decodes every key, which opening it doesn't.
    pub fn check(&self) -> Result<(), FormatError> {
        self.contents().map(drop)
    }

    /// The number of writes that the stored record has had.
    pub fn revision(&self) -> u64 {
        self.head.revision
    }

    pub fn homeserver_has_device_keys(&self) -> bool {
        self.head.device_keys_at_homeserver
    }

    pub fn is_held(&self) -> bool {
        self.head.held
    }

    pub fn is_taken_over(&self) -> bool {
        self.head.taken_over
    }

    pub fn is_changed(&self) -> bool {
        self.changed
    }

    /// The ed25519 key that the device's keys must be signed with, if it is known.
    pub fn signing_key(&self) -> Result<Option<PublicKey>, FormatError> {
        let identity = Tail::decode(&self.tail, &self.head)?.identity;
        Ok(identity.filter(|_| self.head.held).and_then(|identity| identity.signing_key))
    }

    /// Makes sure that the record reaches `revision`, by a write that changes nothing else.
    ///
    /// That puts the device into the count feed, and no write that read an older record can apply.
    pub fn touch(&mut self, revision: u64) {
        // A silent write may have reached the revision without announcing the device.
        if self.head.revision < revision || self.head.silent {
            self.note_news();
        }
    }

    /// The write that makes the operations so far true, or `None` if they changed nothing.
    pub fn into_change(mut self, new_version: impl FnOnce() -> Version) -> Option<Change> {
        self.erase_if_unchanged();
        // After a restore the bridge's count is wrong, and a write is what tells it.
        if !self.changed && !self.restored {
            return None;
        }
        // Nothing but an upload or a takeover may store a name that was erased.
        if self.was_vacant && !self.head.held && !self.has_news {
            return None;
        }
        self.head.erased &= !self.was_vacant;
        let (revision, is_erased) = (self.next_revision(), self.head.erased);
        let is_news = self.has_news || self.restored;
        (self.head.revision, self.head.silent) = (revision, !is_news);
        Some(Change {
            expected: self.stored_version,
            version: new_version().with_claim(self.claimed_seconds),
            revision,
            head: self.head.encode(),
            tail: (is_erased || self.head.tail_generation == revision).then_some(self.tail),
            stock: (is_erased || self.head.stock_generation == revision).then_some(self.stock),
            device_keys: self.new_device_keys,
            listing: match (self.was_held, self.head.held) {
                (false, true) => Listing::Add,
                _ if is_erased => Listing::Remove,
                _ if self.relists => Listing::Add,
                _ => Listing::Unchanged,
            },
            is_news,
        })
    }

    fn note_news(&mut self) {
        (self.changed, self.has_news) = (true, true);
    }

    fn next_revision(&self) -> u64 {
        self.head.revision + 1
    }

    fn set_device_keys(&mut self, json: Option<&str>) {
        self.head.device_keys_generation = self.next_revision();
        let mut cell = start_cell(self.next_revision(), json.map_or(0, str::len));
        if let Some(json) = json {
            put_bytes(&mut cell, json.as_bytes());
        }
        self.new_device_keys = Some(cell.into());
    }
}
