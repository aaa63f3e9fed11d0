//! The key ring as one call sees it.
//!
//! Data keys are only ever added, so a remembered ring opens all that it has a key for. Sealing
//! needs the newest, or a retired master key could open the result: only that reads the store.

use std::{sync::Arc, time::Duration};

use ed25519_dalek::SigningKey;
use keywell_keys::Result;
use tokio::{
    sync::{Mutex, OnceCell},
    time::Instant,
};

use crate::{
    Signing,
    keyring::{Keyring, Sealed},
};

/// A replica whose master keys were all retired stops signing after this long.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

/// The ring that this replica read last, and when.
pub type Remembered = Mutex<Option<(Arc<Keyring>, Instant)>>;

/// Reads the ring once at most.
pub struct Sealer {
    signing: Signing,
    fresh: OnceCell<Result<Arc<Keyring>>>,
}

impl Sealer {
    pub fn new(signing: &Signing) -> Self {
        Self { signing: signing.clone(), fresh: OnceCell::new() }
    }

    pub async fn seal(&self, key: &SigningKey, owner: &str) -> Result<Sealed> {
        self.fresh().await?.seal(key, owner)
    }

    pub async fn open(&self, sealed: &Sealed, owner: &str) -> Result<SigningKey> {
        let remembered = self.signing.keyring.lock().await.clone();
        let remembered = remembered.filter(|(_, read_at)| read_at.elapsed() < REMEMBERED_FOR);
        match remembered.and_then(|(keyring, _)| keyring.open(sealed, owner).ok()) {
            Some(key) => Ok(key),
            None => self.fresh().await?.open(sealed, owner),
        }
    }

    async fn fresh(&self) -> Result<Arc<Keyring>> {
        let Signing { master_keys, shelf, keyring: remembered, .. } = &self.signing;
        let read = || async move {
            let keyring = Arc::new(master_keys.keyring(shelf).await?);
            *remembered.lock().await = Some((keyring.clone(), Instant::now()));
            Ok(keyring)
        };
        self.fresh.get_or_init(read).await.clone()
    }
}
