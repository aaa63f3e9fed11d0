//! A database that does all that the store's contract allows, and each replica's link to it.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use keywell_domain::{Cells, DeviceRef, HeadBytes, Version};
use keywell_store::{
    NamePage, Notice, NoticeReader, Notices, Outcome, Position, Register, Result, ScanPage, Scope,
    Store, StoreError, Write,
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// Beyond the five seconds after which the count feed rules a write out.
pub const LATEST_WRITE_MS: u64 = 7000;
const UNSETTLED: Position = 3_000_000;

pub struct Database {
    /// Each record, and the tail and the stock that it had before its current ones.
    records: HashMap<DeviceRef, (Cells, [Bytes; 2])>,
    registers: HashMap<String, Register>,
    notices: Vec<Notice>,
    started: Instant,
    /// How likely each kind of fault is, at each chance.
    pub fault_rate: f32,
}

impl Database {
    pub fn new() -> Self {
        let started = Instant::now();
        Self {
            records: HashMap::new(),
            registers: HashMap::new(),
            notices: Vec::new(),
            started,
            fault_rate: 0.0,
        }
    }

    fn now(&self) -> Position {
        2 * UNSETTLED + self.started.elapsed().as_micros() as u64
    }

    fn add_notice(&mut self, add: impl FnOnce(&mut Vec<u8>)) -> Position {
        let mut draft = Notice::draft();
        add(&mut draft);
        self.notices.push(Notice::new(self.now(), draft));
        self.now()
    }

    fn replace(&mut self, Write { device, change }: &Write) -> Outcome {
        let (before, mut older) = self.records.get(device).cloned().unzip();
        judge(
            before.as_ref().map(|cells| cells.version),
            change.expected,
            Some(change.version),
            || {
                let (after, older) =
                    (change.applied_to(before.as_ref()), older.get_or_insert_default());
                if let Some(before) = before {
                    change.tail.iter().for_each(|_| older[0] = before.tail.clone());
                    change.stock.iter().for_each(|_| older[1] = before.stock.clone());
                }
                self.records.insert(device.clone(), (after, older.clone()));
            },
        )
    }
}

fn judge(
    current: Option<Version>,
    expected: Option<Version>,
    new: Option<Version>,
    apply: impl FnOnce(),
) -> Outcome {
    if current == expected {
        apply();
    }
    if current == expected || current == new { Outcome::Applied } else { Outcome::Conflict }
}

#[derive(Clone)]
pub struct Link {
    pub database: Arc<Mutex<Database>>,
    /// The replica has died: whatever it still waits for never comes.
    pub is_cut: Arc<AtomicBool>,
}

impl Link {
    pub fn misfortune(&self) -> bool {
        fastrand::f32() < self.database.lock().fault_rate
    }

    /// One way across the network.
    pub async fn travel(&self) {
        let longest_ms = if self.misfortune() { 200 } else { 4 };
        sleep(Duration::from_millis(fastrand::u64(1..longest_ms))).await;
        if self.is_cut.load(Ordering::SeqCst) {
            std::future::pending::<()>().await;
        }
    }

    async fn ask<T>(&self, read: impl FnOnce(&mut Database) -> T) -> Result<T> {
        self.travel().await;
        let answer = read(&mut self.database.lock());
        self.travel().await;
        if self.misfortune() { Err(StoreError::new("no answer")) } else { Ok(answer) }
    }

    async fn write(
        &self,
        apply: impl FnOnce(&mut Database) -> Outcome + Send + 'static,
    ) -> Outcome {
        if !self.misfortune() {
            return self.ask(apply).await.unwrap_or_else(Outcome::Unknown);
        }
        self.travel().await;
        if fastrand::bool() {
            let (database, delay_ms) =
                (self.database.clone(), fastrand::u64(1..LATEST_WRITE_MS) >> fastrand::u8(0..9));
            tokio::spawn(async move {
                sleep(Duration::from_millis(delay_ms)).await;
                apply(&mut database.lock());
            });
        }
        Outcome::Unknown(StoreError::new("a timeout"))
    }
}

#[async_trait]
impl Store for Link {
    fn batch_size(&self) -> usize {
        2
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn load(&self, devices: &[DeviceRef], _: Scope) -> Vec<Result<Option<Cells>>> {
        let load = async |device: &DeviceRef| {
            let found = self.ask(|database| database.records.get(device).cloned()).await?;
            Ok(found.map(|(cells, [tail, stock])| match (self.misfortune(), fastrand::bool()) {
                (true, true) => Cells { tail, ..cells },
                (true, false) => Cells { stock, ..cells },
                _ => cells,
            }))
        };
        join_all(devices.iter().map(load)).await
    }

    async fn replace(&self, writes: Arc<[Write]>) -> Vec<Outcome> {
        let announce =
            |draft: &mut Vec<u8>| writes.iter().for_each(|write| Notice::add(draft, write));
        let announced = match self.ask(|database| database.add_notice(announce)).await {
            Ok(position) => position,
            Err(error) => return vec![Outcome::NotSent(error); writes.len()],
        };
        let replace = |write: Write| self.write(move |database| database.replace(&write));
        let outcomes = join_all(writes.iter().cloned().map(replace)).await;
        for (write, _) in writes.iter().zip(&outcomes).filter(|(_, it)| **it == Outcome::Applied) {
            let write = write.clone();
            let landed = move |database: &mut Database| {
                database.add_notice(|draft| Notice::add_landed(draft, &write, announced));
                Outcome::Applied
            };
            let link = self.clone();
            tokio::spawn(async move { link.write(landed).await });
        }
        outcomes
    }

    async fn read_register(&self, name: &str) -> Result<Option<Register>> {
        self.ask(|database| database.registers.get(name).cloned()).await
    }

    async fn swap_register(
        &self,
        name: &str,
        expected: Option<Version>,
        new: Option<Register>,
    ) -> Outcome {
        let name = name.to_owned();
        self.write(move |Database { registers, .. }| {
            let current = registers.get(&name).map(|register| register.version);
            judge(current, expected, new.as_ref().map(|register| register.version), || match new {
                Some(register) => _ = registers.insert(name, register),
                None => _ = registers.remove(&name),
            })
        })
        .await
    }

    async fn register_names(&self, prefix: &str, _: &[u8]) -> Result<NamePage> {
        let mut names = self.ask(|it| Vec::from_iter(it.registers.keys().cloned())).await?;
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        Ok(NamePage { names, next: None })
    }

    fn position(&self) -> Position {
        self.database.lock().now() - UNSETTLED
    }

    fn notices(&self, after: Position) -> Box<dyn NoticeReader> {
        let next = self.database.lock().notices.partition_point(|notice| notice.position <= after);
        Box::new(Follower { link: self.clone(), next, after })
    }

    async fn check(&self) -> Result<()> {
        self.ask(|_| ()).await
    }

    async fn load_device_keys(&self, _: &DeviceRef) -> Result<Option<(HeadBytes, Bytes)>> {
        unreachable!("the workload reads no device keys")
    }

    async fn list_devices(&self, _: &str, _: &str, _: usize) -> Result<Vec<DeviceRef>> {
        unreachable!("the workload lists no devices")
    }

    async fn scan(&self, _: &[u8], _: Position, limit: usize) -> Result<ScanPage> {
        assert_eq!(limit, 1, "no notice expires, so only the first start looks for a record");
        let scanned = self.ask(|database| database.records.len().min(limit)).await?;
        Ok(ScanPage { heads: Vec::new(), scanned, next: None, progress: 1.0 })
    }
}

struct Follower {
    link: Link,
    next: usize,
    after: Position,
}

#[async_trait]
impl NoticeReader for Follower {
    async fn next(&mut self) -> Result<Notices> {
        let read = |database: &mut Database| {
            (database.notices[self.next..].to_vec(), database.now() - UNSETTLED)
        };
        let (mut notices, settled) = self.link.ask(read).await?;
        self.next += notices.len();
        fastrand::shuffle(&mut notices);
        Ok(Notices::Page { notices, settled: settled.max(self.after), caught_up: true })
    }
}
