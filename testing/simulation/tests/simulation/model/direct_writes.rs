//! A keyspace from before the logs. Its rows are written directly until `migrate` fences that, and
//! writes that were in doubt then may surface at any later time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use keywell_domain::{Cells as Stored, DeviceRef, Record, Version};
use tokio::time::sleep;

use super::{
    Cluster, Keyspace, pause,
    tables::{Cells, Plain},
};
use crate::{
    plan::{one_in, pick},
    tally::note,
};

const ANY_VERSION: Version = Version([0; 16]);

pub struct DirectWrites {
    pub is_admitted: bool,
    /// Writes that only a minority has. Another conditional write would settle them.
    in_doubt: BTreeMap<DeviceRef, Cells>,
    /// One write in so many is. If all are, the table looks empty at the fence.
    doubt_one_in: u8,
}

impl DirectWrites {
    pub fn new(is_admitted: bool) -> Self {
        Self { is_admitted, in_doubt: BTreeMap::new(), doubt_one_in: pick(&[1, 3, 3, 3, 3]) }
    }
}

impl Keyspace {
    pub fn takes_direct_writes(&self) -> bool {
        self.direct_writes.is_admitted
    }

    /// One read and one conditional write. `None` if the caller gets no answer.
    pub fn serve_directly<T>(
        &mut self,
        device: &DeviceRef,
        act: impl FnOnce(&mut Record) -> T,
    ) -> Option<T> {
        if !self.direct_writes.is_admitted || self.direct_writes.in_doubt.contains_key(device) {
            return None;
        }
        let stored = self.tables.row(device, true, None).map(|row| {
            let [tail, stock, _] = row.bodies;
            Stored { tail, stock, ..Stored::of_head(ANY_VERSION, row.head) }
        });
        let mut record = Record::open(stored, 0).ok()?;
        let answer = act(&mut record);
        let Some(change) = record.into_change(|| ANY_VERSION) else { return Some(answer) };
        let cells = Cells {
            device: device.clone(),
            timestamp: self.now(),
            head: change.head,
            origin: None,
            bodies: [change.tail, change.stock, change.device_keys],
            listing: change.listing,
        };
        if one_in(self.direct_writes.doubt_one_in) {
            self.direct_writes.in_doubt.insert(device.clone(), cells);
            return None;
        }
        self.write_durably(&Plain::Row(cells));
        Some(answer)
    }
}

impl Cluster {
    pub fn fence(self: &Arc<Self>) {
        let direct_writes = &mut self.keyspace.lock().direct_writes;
        direct_writes.is_admitted = false;
        for cells in std::mem::take(&mut direct_writes.in_doubt).into_values() {
            tokio::spawn(self.clone().surface(cells));
        }
    }

    /// A repair spreads the write. A claim waits until its device is in a log: before that, replicas
    /// may differ on whether its key, which nobody got, is burnt, and no count is the right one.
    async fn surface(self: Arc<Self>, cells: Cells) {
        let is_claim = cells.bodies.iter().all(Option::is_none);
        while is_claim && !self.keyspace.lock().was_ever_logged(&cells.device) {
            sleep(Duration::from_millis(100)).await;
        }
        pause(2000 >> fastrand::u8(0..4)).await;
        note("direct writes that surfaced");
        self.keyspace.lock().write_durably(&Plain::Row(cells));
    }
}
