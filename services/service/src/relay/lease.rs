//! Picks the one replica that delivers.
//!
//! No clocks are compared: the holder rewrites a register, and a rival takes over after it has
//! seen the same version for a whole term.

use std::{sync::Arc, time::Duration};

use keywell_store::Store;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Result, Stored};

pub const REGISTER: &str = "transactions/lease";
/// The holder's ID and its term, which may be longer than a rival's own.
pub const TERM: &str = "transactions/lease-term";
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// The holder's ID, if there is one.
type Holder = Stored<Option<u64>>;
type Term = Stored<(u64, Duration)>;

pub struct Lease {
    store: Arc<dyn Store>,
    term: Duration,
    id: u64,
    valid_until: Mutex<Instant>,
}

impl Lease {
    pub fn new(store: Arc<dyn Store>, term: Duration) -> Self {
        Self { store, term, id: rand::random(), valid_until: Mutex::new(Instant::now()) }
    }

    /// A holder that was killed still counts, until another takes over.
    pub async fn has_holder(store: &dyn Store) -> Result<bool> {
        Ok(store.is_shared() && Holder::read_or_reset(store, REGISTER).await?.value.is_some())
    }

    /// A store that only one process can open needs no lease.
    pub fn is_held(&self) -> bool {
        !self.store.is_shared() || Instant::now() < *self.valid_until.lock()
    }

    pub async fn acquire(&self) {
        let mut watched = (None, Instant::now());
        while !self.is_held() {
            if let Ok(holder) = Holder::read_or_reset(&*self.store, REGISTER).await {
                if holder.version != watched.0 {
                    watched = (holder.version, Instant::now());
                }
                let is_free = match holder.value.filter(|id| *id != self.id) {
                    Some(id) => self.has_run_out(id, watched.1.elapsed()).await,
                    None => true,
                };
                if is_free && self.take(holder).await.is_ok_and(|taken| taken) {
                    return;
                }
            }
            sleep(self.term / 8).await;
        }
    }

    async fn has_run_out(&self, holder: u64, silence: Duration) -> bool {
        silence > self.term
            && Term::read_or_reset(&*self.store, TERM).await.is_ok_and(|stored| {
                let (id, term) = stored.value;
                id != holder || silence > term
            })
    }

    /// Renews the lease, and returns when it has run out.
    pub async fn keep(&self) {
        if !self.store.is_shared() {
            return std::future::pending().await;
        }
        let renew = async |pause| {
            sleep(pause).await;
            let holder = Holder::read_or_reset(&*self.store, REGISTER).await?;
            Ok::<_, crate::Error>(holder.value == Some(self.id) && self.take(holder).await?)
        };
        let mut pause = self.term / 3;
        loop {
            let deadline = *self.valid_until.lock();
            pause = match tokio::time::timeout_at(deadline, renew(pause)).await {
                Ok(Ok(true)) => self.term / 3,
                Ok(_) => self.term / 20,
                Err(_) => return,
            };
        }
    }

    /// Spares the next holder the wait.
    pub async fn release(&self) {
        let release = async {
            let mut holder = Holder::read_or_reset(&*self.store, REGISTER).await?;
            match holder.value.take() {
                Some(id) if id == self.id => holder.write(&*self.store).await,
                _ => Ok(false),
            }
        };
        tokio::time::timeout(RELEASE_PATIENCE, release).await.ok();
    }

    async fn take(&self, mut holder: Holder) -> Result<bool> {
        // From before the write, and a little short, so that it ends here before a rival starts.
        let valid_until = Instant::now() + self.term * 9 / 10;
        holder.value = Some(self.id);
        // Replicas of release 0.1.0 must not deliver again: they would not see the bookmark.
        holder.upgrade();
        let taken = holder.write(&*self.store).await? && self.publish_term().await?;
        if taken {
            *self.valid_until.lock() = valid_until;
        }
        Ok(taken)
    }

    async fn publish_term(&self) -> Result<bool> {
        let mut stored = Term::read_or_reset(&*self.store, TERM).await?;
        let before = std::mem::replace(&mut stored.value, (self.id, self.term));
        Ok(before == stored.value || stored.write(&*self.store).await?)
    }
}
