//! The list of replicas, and which of them each log's calls go to. That is for speed alone: any
//! replica may use any log at any moment.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Network, Peer, log::Shared};
use crate::{Name, Register, Result};

pub const ROSTER: Register<Roster> = Register::new(Name::Stays("replicas"));
const INTERVAL: Duration = Duration::from_secs(1);
/// A replica that has not answered for this long is taken off the list. It adds itself if it lives.
const GONE_AFTER: Duration = Duration::from_secs(15);
const PING_PATIENCE: Duration = Duration::from_secs(2);
const REREAD_AFTER: Duration = Duration::from_millis(100);
/// Another replica reads the list this soon, unless it is starved.
const NOTICED_AFTER: Duration = Duration::from_millis(1500);
const QUIET_FOR: Duration = Duration::from_millis(300);
const MAX_REPLICAS: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub replicas: Vec<Peer>,
    /// By log, a replica's fingerprint.
    owners: Vec<String>,
}

impl Roster {
    pub fn owner(&self, log: usize) -> Option<&Peer> {
        self.replicas.iter().find(|peer| Some(&peer.fingerprint) == self.owners.get(log))
    }

    /// Spreads the logs evenly, moving as few as it can, since each move empties a cache.
    fn balance(&mut self, logs: usize) {
        let place = |owner: &String| self.replicas.iter().position(|it| it.fingerprint == *owner);
        self.owners.resize(logs, String::new());
        let mut owners = Vec::from_iter(self.owners.iter().map(place));
        let mut counts = vec![0usize; self.replicas.len()];
        owners.iter().flatten().for_each(|owner| counts[*owner] += 1);
        while let Some(idlest) = (0..counts.len()).min_by_key(|it| counts[*it]) {
            let load = |owner: &Option<usize>| owner.map_or(usize::MAX, |owner| counts[owner]);
            let heaviest = owners.iter_mut().max_by_key(|owner| load(owner));
            let Some(moved) = heaviest.filter(|owner| load(owner) > counts[idlest] + 1) else {
                break;
            };
            moved.replace(idlest).into_iter().for_each(|before| counts[before] -= 1);
            counts[idlest] += 1;
        }
        let name = |owner: Option<usize>| owner.map(|it| self.replicas[it].fingerprint.clone());
        self.owners = owners.into_iter().map(|owner| name(owner).unwrap_or_default()).collect();
    }
}

pub struct Members {
    pub network: Arc<dyn Network>,
    shared: Arc<Shared>,
    view: Mutex<View>,
    reading: tokio::sync::Mutex<Option<Instant>>,
    is_leaving: AtomicBool,
    was_called: AtomicBool,
    /// Shared by the other replicas' calls while they run here.
    calls: tokio::sync::RwLock<()>,
}

#[derive(Default)]
struct View {
    roster: Roster,
    /// With the time of the first failure.
    unreachable: Vec<(Peer, Instant)>,
    /// By log, another replica that its calls go to.
    routes: Arc<[Option<Arc<Peer>>]>,
}

impl Members {
    pub fn new(network: Arc<dyn Network>, shared: Arc<Shared>) -> Self {
        Self {
            network,
            shared,
            view: Mutex::default(),
            reading: tokio::sync::Mutex::default(),
            is_leaving: AtomicBool::new(false),
            was_called: AtomicBool::new(false),
            calls: tokio::sync::RwLock::default(),
        }
    }

    /// To be held while another replica's call runs here.
    pub async fn admit_call(&self) -> tokio::sync::RwLockReadGuard<'_, ()> {
        self.was_called.store(true, Relaxed);
        self.calls.read().await
    }

    /// Takes this replica off the list, and waits until the others have stopped calling it: a write
    /// that is cut off is in doubt, and can burn keys.
    pub async fn leave(&self) -> Result<()> {
        self.is_leaving.store(true, Relaxed);
        self.enrol(false).await?;
        if self.view.lock().roster.replicas.is_empty() {
            return Ok(());
        }
        sleep(NOTICED_AFTER).await;
        while self.was_called.swap(false, Relaxed) || self.calls.try_write().is_err() {
            sleep(QUIET_FOR).await;
        }
        Ok(())
    }

    /// Takes the place of this replica's view of the logs that were split.
    pub async fn succeed(&self, old: &Self) -> Result<()> {
        self.is_leaving.store(old.is_leaving.load(Relaxed), Relaxed);
        let roster = old.view.lock().roster.clone();
        self.see(roster);
        self.enrol(true).await
    }

    pub fn routes(&self) -> Arc<[Option<Arc<Peer>>]> {
        self.view.lock().routes.clone()
    }

    pub fn unreachable(&self) -> Vec<String> {
        self.view.lock().unreachable.iter().map(|(peer, _)| peer.address.clone()).collect()
    }

    pub fn note(&self, peer: &Peer, answered: bool) {
        let mut view = self.view.lock();
        match (answered, view.unreachable.iter().position(|(known, _)| known == peer)) {
            (true, Some(index)) => _ = view.unreachable.remove(index),
            (false, None) => view.unreachable.push((peer.clone(), Instant::now())),
            _ => return,
        }
        tracing::info!(replica = peer.address, answers = answered, "a replica's state changed");
        self.route(&mut view);
    }

    pub async fn knows(&self, fingerprint: &str) -> bool {
        let is_listed =
            || self.view.lock().roster.replicas.iter().any(|it| it.fingerprint == fingerprint);
        if !is_listed() {
            let asked = Instant::now();
            let mut last = self.reading.lock().await;
            if last.is_none_or(|last| last < asked) {
                tokio::time::sleep_until(last.map_or(asked, |last| last + REREAD_AFTER)).await;
                *last = Some(Instant::now());
                ROSTER.get(&*self.shared.database).await.into_iter().for_each(|it| self.see(it));
            }
        }
        is_listed()
    }

    /// Keeps this replica on the list, and dead ones off it. Never returns.
    pub async fn keep(&self) {
        loop {
            sleep(INTERVAL).await;
            let (own, replicas) = (self.network.own(), self.view.lock().roster.replicas.clone());
            let pings = replicas.iter().filter(|peer| **peer != own).map(async |peer| {
                let answer = timeout(PING_PATIENCE, self.network.call(peer, Bytes::new())).await;
                self.note(peer, answer.is_ok_and(|answer| answer.is_ok()));
            });
            join_all(pings).await;
            if let Err(error) = self.enrol(true).await {
                tracing::debug!(%error, "can't read the list of replicas");
            }
        }
    }

    /// Adds this replica to the list, or takes it off.
    pub async fn enrol(&self, is_member: bool) -> Result<()> {
        let (database, own) = (&*self.shared.database, self.network.own());
        let enrol = |roster: &mut Roster| {
            // A round of `keep` may have begun before the replica left.
            let is_member = is_member && !self.is_leaving.load(Relaxed);

            let unreachable = self.view.lock().unreachable.clone();
            roster.replicas.retain(|peer| match *peer == own {
                true => is_member,
                false => !unreachable
                    .iter()
                    .any(|(it, since)| it == peer && since.elapsed() > GONE_AFTER),
            });
            if is_member && !roster.replicas.contains(&own) && roster.replicas.len() < MAX_REPLICAS
            {
                roster.replicas.push(own.clone());
            }
            roster.balance(self.shared.layout.logs as usize);
            roster.clone()
        };
        self.see(ROSTER.update(database, enrol).await?);
        Ok(())
    }

    fn see(&self, roster: Roster) {
        let logs = self.shared.layout.logs as usize;
        self.shared.usual_logs.store(logs.div_ceil(roster.replicas.len().max(1)), Relaxed);
        let mut view = self.view.lock();
        view.unreachable.retain(|(peer, _)| roster.replicas.contains(peer));
        view.roster = roster;
        self.route(&mut view);
    }

    /// Replicas that miss the same owner pick the same stand-in.
    fn route(&self, view: &mut View) {
        let own = self.network.own();
        let is_well = |peer: &&Peer| view.unreachable.iter().all(|(known, _)| known != *peer);
        let well = Vec::from_iter(view.roster.replicas.iter().filter(is_well));
        let routes = (0..self.shared.layout.logs as usize).map(|log| {
            let stand_in = || well.get(log % well.len().max(1)).copied();
            let peer = view.roster.owner(log).filter(is_well).or_else(stand_in);
            peer.filter(|peer| **peer != own).cloned().map(Arc::new)
        });
        view.routes = routes.collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logs_are_spread_evenly_and_stay_with_their_owners() {
        let mut roster = Roster::default();
        let count =
            |roster: &Roster, name: &str| roster.owners.iter().filter(|it| *it == name).count();
        for (name, share) in [("a", 16), ("b", 8), ("c", 5)] {
            let before = roster.owners.clone();
            roster.replicas.push(Peer { address: name.into(), fingerprint: name.into() });
            roster.balance(16);
            assert_eq!(count(&roster, name), share);
            assert!(before.iter().zip(&roster.owners).all(|(old, new)| old == new || new == name));
        }
        roster.replicas.remove(0);
        roster.balance(16);
        assert_eq!([count(&roster, "b"), count(&roster, "c")], [8, 8]);
    }
}
