//! Devices, claimers, readers and a homeserver, each on random replicas, while things go wrong.

mod claims;
mod devices;
mod embedded;
mod ending;
mod operator;
mod readers;
mod splits;
mod totals;
mod workers;

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use keywell_domain::DeviceRef;
use keywell_history::{Event, check};
use keywell_store::sharded::{Database, NOT_BEFORE, Role};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use self::{devices::Past, readers::Watcher};
use crate::{
    bridge::{Observer, POISON},
    model::{Cluster, Keyspace, Process, Snapshot, pause},
    plan::{Faults, Plan, one_in, pick},
    replica::Replica,
    tally::{Tally, note},
};

/// Two to a user. A bulk load adds more.
const DEVICES: u32 = 4;
const REPLICAS: usize = 3;
/// The transaction that also has an item which the bridge refuses.
const POISONED: u64 = 1;
/// Then the faults end, even if the workload has not.
const LONGEST_FAULTS: Duration = Duration::from_secs(25);
const STUCK_AFTER: Duration = Duration::from_secs(150);

type Verdict = Result<(), String>;

/// One keyspace, and all that uses it. A restore makes another.
struct World<'a> {
    plan: Plan,
    restore_epoch: u64,
    cluster: Arc<Cluster>,
    observer: &'a Arc<Mutex<Observer>>,
    tally: &'a Tally,
    burnt_before: u64,
    /// Those that run or start. One that dies is replaced.
    processes: RefCell<Vec<Process>>,
    replicas: RefCell<Vec<Replica>>,
    /// Only until a replica has started.
    wanted_logs: Cell<Option<u32>>,
    devices: Cell<u32>,
    snapshots: RefCell<Vec<Snapshot>>,
    mail: RefCell<workers::Ledger>,
}

pub async fn run(plan: Plan, observer: &Arc<Mutex<Observer>>, tally: &Tally) -> Verdict {
    let world = World::new(plan, 0, Keyspace::new(plan.has_direct_writes), observer, tally);
    let mut pasts = Vec::from_iter((0..DEVICES).map(Past::new));
    world.with_replicas(world.play(&mut pasts)).await?;
    if !plan.restores {
        return Ok(());
    }
    let restored = World::new(plan, 1, world.restored_keyspace(), observer, tally);
    restored.wanted_logs.set(None);
    restored.record(Event::Restored);
    restored.with_replicas(restored.play_after_restore(&mut pasts, world.devices.get())).await
}

fn name(device: u32) -> DeviceRef {
    // A bulk load is all one user's, so that it fills one log.
    DeviceRef::stored(&format!("@u{}:hs", device.min(DEVICES) / 2), &format!("{device:02}"))
}

fn number(device: &DeviceRef) -> u32 {
    device.device_id().parse().unwrap()
}

/// Repeats a request until it is answered.
async fn insist<T>(mut request: impl AsyncFnMut() -> Option<T>) -> T {
    loop {
        match request().await {
            Some(answer) => return answer,
            None => pause(200).await,
        }
    }
}

/// Unlike a join, it polls only the one that was woken, which is much quicker in a debug build.
async fn together<'a>(actors: impl IntoIterator<Item = LocalBoxFuture<'a, ()>>) {
    FuturesUnordered::from_iter(actors).count().await;
}

/// Does `work`, and `background` for as long as that takes.
async fn beside<T>(work: impl Future<Output = T>, background: impl Future) -> T {
    let both = [work.map(Some).boxed_local(), background.map(|_| None).boxed_local()];
    FuturesUnordered::from_iter(both).filter_map(std::future::ready).next().await.unwrap()
}

/// The result of whichever ends first.
async fn first_of<T>(one: impl Future<Output = T>, other: impl Future<Output = T>) -> T {
    FuturesUnordered::from_iter([one.boxed_local(), other.boxed_local()]).next().await.unwrap()
}

impl<'a> World<'a> {
    fn new(
        plan: Plan,
        restore_epoch: u64,
        keyspace: Keyspace,
        observer: &'a Arc<Mutex<Observer>>,
        tally: &'a Tally,
    ) -> Self {
        Self {
            plan,
            restore_epoch,
            cluster: Cluster::new(keyspace, plan.faults),
            observer,
            tally,
            burnt_before: tally.get("keywell_burnt_keys_total"),
            processes: RefCell::default(),
            replicas: RefCell::default(),
            wanted_logs: Cell::new(Some(plan.logs)),
            devices: Cell::new(DEVICES),
            snapshots: RefCell::default(),
            mail: RefCell::default(),
        }
    }

    fn record(&self, event: Event) {
        self.observer.lock().history.push(event);
    }

    /// A number that nothing else in the history has, if an event with it is recorded at once.
    fn next_id(&self) -> u64 {
        self.observer.lock().history.len() as u64
    }

    fn end_faults(&self) {
        *self.cluster.faults.lock() = Faults::default();
    }

    /// Keeps replicas running while `work` lasts.
    async fn with_replicas(&self, work: impl Future<Output = Verdict>) -> Verdict {
        let command = self.plan.has_command.then_some(Role::Command);
        let roles = [Role::Replica; REPLICAS].into_iter().chain(command);
        let calm = async {
            sleep(LONGEST_FAULTS).await;
            self.end_faults();
        };
        let replicas = match self.plan.is_embedded {
            true => vec![self.supervise_embedded().boxed_local()],
            false => roles.map(|role| self.supervise(role).boxed_local()).collect(),
        };
        let background = together(replicas.into_iter().chain([calm.boxed_local()]));
        let done = timeout(STUCK_AFTER, beside(work, background)).await;
        self.kill_all();
        done.unwrap_or_else(|_| Err(check(&self.observer.lock().history).to_string()))
    }

    async fn supervise(&self, role: Role) {
        while self.cluster.keyspace.lock().takes_direct_writes() {
            sleep(Duration::from_millis(fastrand::u64(500..2000))).await;
            let migrate = Process::new(&self.cluster);
            insist(async || NOT_BEFORE.set(&migrate, migrate.now().await.ok()?).await.ok()).await;
            self.cluster.fence();
            // As the first replica waits for the writes that were on their way.
            sleep(Duration::from_millis(1)).await;
        }
        loop {
            let process = Process::new(&self.cluster);
            self.processes.borrow_mut().push(process.clone());
            let settings = self.plan.settings(role, self.wanted_logs.get());
            let start =
                Replica::start(&process, settings, self.plan.has_owners, self.restore_epoch);
            if let Some(mut replica) = process.death.run_until_cancelled(start).await {
                // The relay's registers are not made to be restored apart from each other.
                if role == Role::Replica && self.restore_epoch == 0 {
                    replica.start_relay(self.observer, self.plan.has_workers);
                }
                self.wanted_logs.set(None);
                self.replicas.borrow_mut().push(replica);
                process.death.cancelled().await;
            }
            self.processes.borrow_mut().retain(|it| !it.death.is_cancelled());
        }
    }

    fn kill_all(&self) {
        self.processes.borrow().iter().for_each(|process| process.death.cancel());
    }

    fn living(&self) -> Vec<Replica> {
        self.replicas.borrow_mut().retain(|it| !it.process.death.is_cancelled());
        self.replicas.borrow().clone()
    }

    /// Mostly one that isn't paused, as a load balancer would pick.
    async fn any_replica(&self) -> Replica {
        insist(async || {
            fastrand::choice(self.living()).filter(|it| it.process.is_running() || one_in(4))
        })
        .await
    }

    async fn play(&self, pasts: &mut [Past]) -> Verdict {
        let (mut watcher, mut laggard) = (Watcher::default(), Watcher::default());
        let mut operated = Ok(());
        let devices = pasts.iter_mut().map(|past| self.play_device(past, 6).boxed_local());
        let claimers = (0..4).map(|_| self.play_claimer(12).boxed_local());
        let others = [
            self.play_homeserver().boxed_local(),
            self.send_messages().boxed_local(),
            self.kill_replicas().boxed_local(),
            self.operate().map(|verdict| operated = verdict).boxed_local(),
        ];
        let background = [
            self.play_reader().boxed_local(),
            self.play_watcher(&mut watcher, usize::MAX).boxed_local(),
            self.play_watcher(&mut laggard, fastrand::usize(0..4)).boxed_local(),
            self.take_snapshots().boxed_local(),
            self.play_counter(3000).boxed_local(),
            self.play_workers().boxed_local(),
            self.play_workers().boxed_local(),
        ];
        beside(together(devices.chain(claimers).chain(others)), together(background)).await;
        operated?;
        self.end_with_bridge().await?;
        self.end_with_one_worker().await?;
        self.end_with_fresh_replicas([watcher, laggard]).await
    }

    async fn play_after_restore(&self, pasts: &mut [Past], devices: u32) -> Verdict {
        self.devices.set(devices);
        let mut loaded = Vec::from_iter((DEVICES..devices).map(Past::loaded));
        pasts.iter_mut().chain(&mut loaded).for_each(Past::forget_keys);
        let mut split = Ok(());
        let mut actors = vec![self.kill_replicas().boxed_local()];
        actors.extend(pasts.iter_mut().map(|past| self.play_device(past, 2).boxed_local()));
        actors.extend(loaded.iter_mut().map(|past| self.play_device(past, 1).boxed_local()));
        actors.extend((0..2).map(|_| self.play_claimer(6).boxed_local()));
        if self.plan.splits {
            actors.push(self.split_logs().map(|verdict| split = verdict).boxed_local());
        }
        beside(together(actors), self.play_counter(300)).await;
        split?;
        self.calm_down().await;
        self.end_with_fresh_replicas([Watcher::default()]).await
    }

    async fn play_homeserver(&self) {
        for transaction in 0..6 {
            let poison =
                if transaction == POISONED { format!(r#""{POISON}","#) } else { "".into() };
            // Two of the long ones make a page, and three pass the backlog's bound.
            let flood = format!(
                r#"{{"sender":"@m:flood","content":"{}"}}"#,
                "x".repeat(pick(&[0, 0, 35_000]))
            );
            let body = format!(r#"{{"to_device":[{poison}{transaction}],"ephemeral":[{flood}]}}"#);
            let id = transaction.to_string();
            pause(800).await;
            insist(async || {
                let replica = self.any_replica().await;
                replica.call(replica.relay.as_ref()?.accept(id.clone(), body.clone())).await
            })
            .await;
            self.record(Event::Accepted { transaction });
        }
    }

    async fn kill_replicas(&self) {
        for _ in 0..fastrand::u8(0..4) {
            pause(3000).await;
            let victim = fastrand::choice(self.processes.borrow().clone());
            if let Some(victim) = victim.filter(|_| !self.plan.has_only_splits) {
                note("deaths");
                victim.death.cancel();
            }
        }
    }
}
