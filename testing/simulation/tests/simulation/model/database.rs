//! A process's link to the database.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use keywell_domain::{DeviceRef, Version};
use keywell_store::{
    NamePage, Outcome, Registers, Result, Versioned,
    sharded::{
        Database, Entry, NodeStates, Row, RowPage, RowWrite, SegmentId, SegmentPage, Sequel,
    },
};

use super::{Keyspace, Process, chance, lateness, tables::Plain};
use crate::{
    plan::{Call, SYNC_PERIOD, one_in},
    tally::note,
};

impl Process {
    /// If they fail, each may land or not, whatever the others do.
    async fn write_plain(&self, call: Call, writes: Vec<Plain>) -> Result<()> {
        let apply = |keyspace: &mut Keyspace, is_late: bool| {
            let landing = writes.into_iter().filter(|_| !is_late || !one_in(3));
            landing.for_each(|write| keyspace.write_plain(write));
        };
        self.write(call, apply).await
    }

    /// What the node forgets, another may still have, and spread later.
    fn crash_a_node_soon(&self) {
        let cluster = self.cluster.clone();
        let delay = Duration::from_millis(fastrand::u64(..SYNC_PERIOD.as_millis() as u64));
        self.cluster.after(delay, move |keyspace| {
            for write in keyspace.crash() {
                note("forgotten plain writes");
                if one_in(4) {
                    cluster.after(lateness(), |keyspace| keyspace.write_plain(write));
                }
            }
        });
    }
}

#[async_trait]
impl Registers for Process {
    async fn read_register(&self, name: &str) -> Result<Option<Versioned>> {
        self.ask(Call::Register, |keyspace| keyspace.registers.get(name).cloned()).await
    }

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Versioned>,
    ) -> Outcome {
        let name = name.to_owned();
        let swapped = self.write(Call::Register, move |it, _| it.swap(name, expected, new));
        swapped.await.unwrap_or_else(Outcome::Unknown)
    }

    async fn register_names(&self, prefix: &str, _: &[u8]) -> Result<NamePage> {
        let all = |keyspace: &mut Keyspace| Vec::from_iter(keyspace.registers.keys().cloned());
        let mut names = self.ask(Call::Register, all).await?;
        names.retain(|name| name.starts_with(prefix));
        Ok(NamePage { names, next: None })
    }
}

#[async_trait]
impl Database for Process {
    async fn create_segment(&self, segment: SegmentId, next: u64) -> Result<()> {
        self.write(Call::Seal, move |keyspace, _| keyspace.create(segment, next)).await
    }

    async fn append(&self, segment: SegmentId, entry: &Entry, bodies: &Bytes) -> Result<bool> {
        let (entry, bodies) = (entry.clone(), bodies.clone());
        let append = move |keyspace: &mut Keyspace, is_late| {
            let applied = keyspace.append(segment, entry, bodies);
            if applied && is_late {
                note("appends that landed late");
            }
            applied
        };
        // A driver that sends it twice hears that the condition failed.
        Ok(self.write(Call::Append, append).await? && !self.cluster.misfortune())
    }

    async fn seal(&self, segment: SegmentId, next: u64, sequel: Sequel) -> Result<bool> {
        let sealed = self.write(Call::Seal, move |it, _| it.seal(segment, next, sequel)).await;
        match sealed {
            Ok(true) => return Ok(!self.cluster.misfortune()),
            Ok(false) => note("seals that lost a race"),
            Err(_) => note("seals in doubt"),
        }
        sealed
    }

    async fn read_segment(
        &self,
        segment: SegmentId,
        from: u64,
        limit: usize,
    ) -> Result<SegmentPage> {
        self.ask(Call::ReadLog, |keyspace| keyspace.page(segment, from, limit)).await
    }

    async fn read_bodies(&self, segment: SegmentId, position: u64) -> Result<Option<Bytes>> {
        note("reads of bodies from a log");
        self.ask(Call::ReadRows, |keyspace| keyspace.bodies(segment, position)).await
    }

    async fn delete_segment(&self, segment: SegmentId) -> Result<()> {
        note("trims");
        self.write_plain(Call::Trim, vec![Plain::Trim(segment)]).await
    }

    async fn write_history(&self, log: u64, entries: &[Entry]) -> Result<()> {
        let kept = entries.iter().filter(|_| !chance(self.cluster.faults().history_loss));
        let writes = kept.map(|entry| Plain::History(log, entry.clone())).collect();
        self.write_plain(Call::Trim, writes).await
    }

    async fn read_history(&self, log: u64, from: u64, limit: usize) -> Result<Vec<Entry>> {
        note("reads of the history");
        self.ask(Call::ReadLog, |keyspace| {
            let kept = keyspace.tables.history.range((log, from)..=(log, u64::MAX));
            kept.take(fastrand::usize(1..=limit)).map(|(_, entry)| entry.clone()).collect()
        })
        .await
    }

    async fn read_row(&self, device: &DeviceRef, with_bodies: bool) -> Result<Option<Row>> {
        let torn = self.cluster.misfortune().then(|| fastrand::usize(..3));
        self.ask(Call::ReadRows, |keyspace| keyspace.tables.row(device, with_bodies, torn)).await
    }

    async fn write_rows(&self, rows: &[RowWrite]) -> Result<()> {
        let writes = rows.iter().map(|row| Plain::Row(row.clone().into())).collect();
        let written = self.write_plain(Call::WriteRows, writes).await;
        if chance(self.cluster.faults().crash_rate) {
            self.crash_a_node_soon();
        }
        written
    }

    fn token_of(&self, device: &DeviceRef) -> i64 {
        super::tables::token(device)
    }

    async fn scan_rows(&self, from: i64, limit: usize) -> Result<RowPage> {
        // So that a count takes several steps.
        let limit = if limit > 100 { fastrand::usize(1..4) } else { limit };
        self.ask(Call::ReadRows, |keyspace| keyspace.tables.scan(from, limit)).await
    }

    async fn list_devices(
        &self,
        user_id: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<DeviceRef>> {
        self.ask(Call::ReadRows, |keyspace| keyspace.tables.list(user_id, after, limit)).await
    }

    async fn node_states(&self) -> Result<NodeStates> {
        self.ask(Call::Status, |keyspace| keyspace.node_states()).await
    }

    async fn now(&self) -> Result<u64> {
        self.ask(Call::Status, |keyspace| keyspace.now()).await
    }
}
