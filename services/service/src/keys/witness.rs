//! A count that rises in the store, and is then told to the homeserver. A store whose count is
//! behind the homeserver's is an old copy, even one that has the original's files and tables.

use std::time::Duration;

use keywell_store::Store;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::{Homeserver, KeyService};
use crate::{Error, Result, Stored};

const REGISTER: &str = "witness";
/// The type of the bot's account data.
const EVENT_TYPE: &str = "org.keywell.witness";
const INTERVAL: Duration = Duration::from_secs(60);
/// Until the first answer, claims are served unchecked.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);
const MAX_RACES: usize = 10;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Beat {
    /// The same in a store and in all its copies. Another store's beat says nothing of this one.
    line: String,
    count: u64,
    /// Random, and new whenever a copy is made the one that counts.
    pardon: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Record {
    beat: Beat,
    /// The next beat starts from the homeserver's, unless that already has this pardon.
    is_pardoned: bool,
    /// The store's position at that beat. While it stands, no key has left.
    position: (u64, Vec<u64>),
}

impl Record {
    /// The homeserver's count for this store. Fails if that shows the store to be an old copy.
    fn check(&self, told: &Beat, epoch: u64) -> Result<u64> {
        let reached = if told.line == self.beat.line { told.count } else { 0 };
        if reached > self.beat.count && !(self.is_pardoned && self.beat.pardon != told.pardon) {
            return Err(old_copy("the homeserver has witnessed a later state of it", epoch));
        }
        Ok(reached)
    }
}

async fn last_told(homeserver: &dyn Homeserver) -> Result<Beat> {
    let told = homeserver.account_data(EVENT_TYPE).await?;
    Ok(told.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
}

/// Fails only if the homeserver answers, and shows the store to be an old copy. Writes nothing.
pub async fn check_witness(
    store: &dyn Store,
    homeserver: &dyn Homeserver,
    epoch: u64,
) -> Result<()> {
    let Ok(Ok(told)) = timeout(PATIENCE, last_told(homeserver)).await else { return Ok(()) };
    Stored::<Record>::read_or_reset(store, REGISTER).await?.value.check(&told, epoch).map(drop)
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
pub(super) async fn pardon(store: &dyn Store) -> Result<()> {
    for _ in 0..MAX_RACES {
        let mut stored = Stored::<Record>::read_or_reset(store, REGISTER).await?;
        stored.value.is_pardoned = true;
        stored.value.beat.pardon = format!("{:016x}", rand::random::<u64>());
        if stored.write(store).await? {
            return Ok(());
        }
    }
    Err(busy())
}

fn busy() -> Error {
    Error::Unavailable("Other replicas keep changing the witness: try again".into())
}

impl KeyService {
    /// Fails if the homeserver shows the store to be an old copy. Says whether it answered.
    pub async fn consult_witness(&self) -> Result<bool> {
        self.try_beat(true).await
    }

    /// Never returns, unless it finds an old copy, which ends this replica's service.
    pub async fn keep_witness(&self, mut has_answered: bool) {
        while self.homeserver.is_some() {
            sleep(if has_answered { INTERVAL } else { FIRST_INTERVAL }).await;
            let Ok(answers) = self.try_beat(!has_answered).await else { return };
            has_answered |= answers;
        }
    }

    pub(super) async fn try_beat(&self, is_start: bool) -> Result<bool> {
        let Some(homeserver) = self.homeserver.as_deref() else { return Ok(false) };
        self.check_epoch()?;
        match timeout(PATIENCE, self.beat(homeserver, is_start))
            .await
            .unwrap_or(Err(Error::TimedOut))
        {
            Ok(()) => Ok(true),
            Err(error) if error.is_final() => Err(self.executor.epoch.note(error)),
            Err(Error::Homeserver(error)) if !error.is_temporary() && error.errcode().is_some() => {
                tracing::warn!(%error, "can't keep a witness in the bot's account data, so a snapshot may go unnoticed");
                Ok(true)
            }
            Err(error) => {
                tracing::debug!(%error, "the homeserver witnesses nothing for now");
                Ok(false)
            }
        }
    }

    async fn beat(&self, homeserver: &dyn Homeserver, is_start: bool) -> Result<()> {
        // First, so that whatever it has was in the store before the store is read.
        let told = last_told(homeserver).await?;
        let store = &**self.store();
        let position = store.position().await.map(|it| (it.series, it.logs.into_vec()))?;
        for _ in 0..MAX_RACES {
            let mut stored = Stored::<Record>::read_or_reset(store, REGISTER).await?;
            let own = &mut stored.value;
            if own.beat.line.is_empty() {
                own.beat.line = format!("{:032x}", u128::from_be_bytes(self.identity().id));
            }
            let reached = own.check(&told, self.settings().restore_epoch)?;
            if !is_start && told == own.beat && own.position == position {
                return Ok(());
            }
            own.beat.count = own.beat.count.max(reached).saturating_add(1);
            (own.is_pardoned, own.position) = (false, position.clone());
            let json = serde_json::json!(own.beat).to_string();
            if stored.write(store).await? {
                return Ok(homeserver.set_account_data(EVENT_TYPE, json).await?);
            }
        }
        Err(busy())
    }
}
