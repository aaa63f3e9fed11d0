//! Picks the one replica that delivers.
//!
//! No clocks are compared: the holder rewrites a register, and a rival takes over after it has
//! seen the same version for a whole term.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{Lease, Name, Register, Registers, Result, Stored};

/// The holder's ID, if there is one.
pub const HOLDER: Register<Option<u64>> =
    Register::new(Name::Stays("transactions/lease")).or_afresh();
/// The holder's ID and its term, which may be longer than a rival's own.
const TERM: Register<(u64, Duration)> =
    Register::new(Name::Stays("transactions/lease-term")).or_afresh();
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Renewed {
    store: Arc<dyn Registers>,
    term: Duration,
    id: u64,
    valid_until: Mutex<Instant>,
}

impl Renewed {
    pub fn new(store: Arc<dyn Registers>, term: Duration) -> Self {
        Self { store, term, id: rand::random(), valid_until: Mutex::new(Instant::now()) }
    }

    async fn has_run_out(&self, holder: u64, silence: Duration) -> bool {
        let is_over = |(id, term)| id != holder || silence > term;
        silence > self.term && TERM.get(&*self.store).await.is_ok_and(is_over)
    }

    async fn take(&self, mut holder: Stored<Option<u64>>) -> Result<bool> {
        // From before the write, and a little short, so that it ends here before a rival starts.
        let valid_until = Instant::now() + self.term * 9 / 10;
        holder.value = Some(self.id);
        let is_taken = holder.write(&*self.store).await?;
        if is_taken {
            TERM.set(&*self.store, (self.id, self.term)).await?;
            *self.valid_until.lock() = valid_until;
        }
        Ok(is_taken)
    }

    async fn renew_after(&self, pause: Duration) -> Result<bool> {
        sleep(pause).await;
        let holder = HOLDER.read(&*self.store).await?;
        Ok(holder.value == Some(self.id) && self.take(holder).await?)
    }
}

#[async_trait]
impl Lease for Renewed {
    fn is_held(&self) -> bool {
        Instant::now() < *self.valid_until.lock()
    }

    async fn acquire(&self) {
        let mut watched = (None, Instant::now());
        while !self.is_held() {
            if let Ok(holder) = HOLDER.read(&*self.store).await {
                if holder.version != watched.0 {
                    watched = (holder.version, Instant::now());
                }
                let is_free = match holder.value.filter(|id| *id != self.id) {
                    Some(id) => self.has_run_out(id, watched.1.elapsed()).await,
                    None => true,
                };
                if is_free && self.take(holder).await == Ok(true) {
                    return;
                }
            }
            sleep(self.term / 8).await;
        }
    }

    async fn keep(&self) {
        let mut pause = self.term / 3;
        loop {
            let deadline = *self.valid_until.lock();
            pause = match tokio::time::timeout_at(deadline, self.renew_after(pause)).await {
                Ok(Ok(true)) => self.term / 3,
                Ok(_) => self.term / 20,
                Err(_) => return,
            };
        }
    }

    async fn release(&self) {
        let leave = |holder: &mut Option<u64>| holder.take_if(|id| *id == self.id);
        tokio::time::timeout(RELEASE_PATIENCE, HOLDER.update(&*self.store, leave)).await.ok();
    }
}
