//! A count that rises in the store, and is then told to the homeserver. A store whose count is
//! behind the homeserver's is an old copy, even one that has the original's files and tables.

use keywell_store::{Name, Register, Registers};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

pub(crate) const WITNESSED: Register<Witnessed> = Register::new(Name::Moves("witness")).or_afresh();

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Beat {
    /// The same in a store and in all its copies. Another store's beat says nothing of this one.
    pub line: String,
    pub count: u64,
    /// Random, and new whenever a copy is made the one that counts.
    pardon: String,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Witnessed {
    pub beat: Beat,
    /// The next beat starts from the homeserver's, unless that already has this pardon.
    pub is_pardoned: bool,
    /// The store's position at that beat. While it stands, no key has left.
    pub position: (u64, Vec<u64>),
}

impl Witnessed {
    /// The homeserver's count for this store. Fails if that shows the store to be an old copy.
    pub fn check(&self, told: &Beat, epoch: u64) -> Result<u64> {
        let reached = if told.line == self.beat.line { told.count } else { 0 };
        if reached > self.beat.count && !(self.is_pardoned && self.beat.pardon != told.pardon) {
            return Err(old_copy("the homeserver has witnessed a later state of it", epoch));
        }
        Ok(reached)
    }
}

pub(super) fn old_copy(suspicion: &str, epoch: u64) -> Error {
    Error::Ended(format!(
        "This may be an old copy of the store, since {suspicion}. It would issue keys that have \
         been issued already. If it is a snapshot or a backup, start keywell with --restore-epoch \
         {}, which discards its one-time keys, and run `keywell resync`. If no other copy has served \
         since it was made, as after moving to a new disk, run `keywell confirm latest-copy`",
        epoch.saturating_add(1)
    ))
}

/// Lets this copy go on from whatever the homeserver has, once.
pub(super) async fn pardon(store: &dyn Registers) -> Result<()> {
    let pardon = format!("{:016x}", rand::random::<u64>());
    let grant = |own: &mut Witnessed| (own.is_pardoned, own.beat.pardon) = (true, pardon.clone());
    Ok(WITNESSED.update(store, grant).await?)
}
