//! The store's totals. Each entry of a log says how it changes them, and a device's first entry
//! counts all of it. So a row from before these logs is counted by giving it an entry.

use futures_util::future::try_join_all;
use keywell_domain::{Change, DeviceRef, OpenError};

use super::{
    Role,
    calls::{Load, Replace, Sum},
    group::unchanged,
    layout::Counted,
    node::Node,
    record::{Known, Want, position_of},
};
use crate::{Census, Counting, Outcome, Result, StoreError, Totals, Write, random_version};

const ROWS_A_STEP: usize = 200;
/// Above this, the room in the logs is left to claims and uploads.
const MOST_FILL: f64 = 0.5;

impl Node {
    pub async fn census(&self) -> Result<Census> {
        let (database, layout) = (&*self.shared.database, &self.shared.layout);
        // First, so that an exact answer has every device's entry.
        let is_exact =
            layout.began_empty || layout.counted().get(database).await? == Some(Counted::Done);
        let parts =
            try_join_all((0..self.logs.len()).map(|log| self.ask(log, Sum { log }))).await?;
        let mut totals = Totals::default();
        parts.iter().for_each(|part| totals.add(part));
        Ok(Census { totals, is_exact })
    }

    /// It is safe for two replicas to do at once.
    pub async fn count_more(&self) -> Result<Counting> {
        let (database, layout) = (&*self.shared.database, &self.shared.layout);
        if layout.began_empty {
            return Ok(Counting::Done);
        }
        let mut stored = layout.counted().read(database).await?;
        let Counted::From(token) = stored.value.unwrap_or(Counted::From(i64::MIN)) else {
            return Ok(Counting::Done);
        };
        let is_full =
            |log: &super::log::Log| log.with_state(|it| log.fill(it) > MOST_FILL) == Some(true);
        if self.shared.settings.role != Role::Replica
            || self.owner_of(0).is_some()
            || self.logs.iter().any(|log| is_full(log))
        {
            return Ok(Counting::Paused);
        }
        let page = database.scan_rows(token, ROWS_A_STEP).await?;
        let older =
            page.rows.into_iter().filter(|(_, row)| position_of(row, layout.base).is_none());
        if self.give_entries(older.map(|(device, _)| device).collect()).await? {
            stored.value = Some(page.next.map_or(Counted::Done, Counted::From));
            stored.write(database).await?;
        }
        Ok(Counting::Unfinished)
    }

    /// Says whether each of them is known to have one now.
    async fn give_entries(&self, devices: Vec<DeviceRef>) -> Result<bool> {
        let load = |devices| Load { devices, want: Want::Head, is_peek: true };
        let (records, mut writes) =
            (self.ask_each(devices.iter().cloned(), load).await, Vec::new());
        for (device, record) in devices.into_iter().zip(records) {
            let unlogged = record?.map(|it| it.known).filter(|known| !known.is_ours);
            writes.extend(unlogged.and_then(same_again).map(|change| Write { device, change }));
        }
        let replace = |writes| Replace { writes };
        let mut are_all_logged = true;
        for outcome in self.ask_each(writes.into_iter(), replace).await {
            match outcome {
                Outcome::Applied => {}
                Outcome::Conflict => are_all_logged = false,
                // A snapshot can leave a row so, and then nothing can use it.
                Outcome::NotSent(error) if error == StoreError::new(OpenError::Torn) => {}
                Outcome::NotSent(error) | Outcome::Unknown(error) => return Err(error),
            }
        }
        Ok(are_all_logged)
    }
}

/// A write that changes nothing, and of which the bridge doesn't hear.
fn same_again(Known { version, head, .. }: Known) -> Option<Change> {
    Some(Change { version: random_version(), is_news: false, ..unchanged(version, head)? })
}
