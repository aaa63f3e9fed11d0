//! Tells the homeserver the store's count, and checks the store against the last one told.

use std::time::Duration;

use keywell_store::Registers;
use tokio::time::{sleep, timeout};

use super::{Homeserver, HomeserverSync};
use crate::{
    Error, Result,
    guards::witness::{Beat, WITNESSED, Witnessed},
};

const EVENT_TYPE: &str = "org.keywell.witness";
const INTERVAL: Duration = Duration::from_secs(60);
/// Until the first answer, claims are served unchecked.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);

async fn last_told(homeserver: &dyn Homeserver) -> Result<Beat> {
    let told = homeserver.account_data(EVENT_TYPE).await?;
    Ok(told.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
}

impl HomeserverSync {
    /// Fails only if the homeserver answers, and shows the store to be an old copy. Writes nothing.
    pub async fn check_witness(
        store: &dyn Registers,
        homeserver: &dyn Homeserver,
        epoch: u64,
    ) -> Result<()> {
        let Ok(Ok(told)) = timeout(PATIENCE, last_told(homeserver)).await else { return Ok(()) };
        WITNESSED.get(store).await?.check(&told, epoch).map(drop)
    }

    /// Why the homeserver doesn't answer this replica now, if it has one.
    pub async fn outage(&self) -> Option<String> {
        let told = timeout(PATIENCE, self.ask_witness(self.homeserver.as_deref()?)).await;
        told.unwrap_or(Err(Error::TimedOut))
            .err()
            .filter(Error::is_temporary)
            .map(|error| error.to_string())
    }

    /// Fails if the homeserver shows the store to be an old copy. Says whether it answered.
    pub async fn consult_witness(&self) -> Result<bool> {
        self.try_beat(true).await
    }

    /// Never returns, unless it finds an old copy, which ends this replica's service.
    pub(super) async fn keep_witness(&self, mut has_answered: bool) {
        loop {
            sleep(if has_answered { INTERVAL } else { FIRST_INTERVAL }).await;
            let Ok(answers) = self.try_beat(!has_answered).await else { return };
            has_answered |= answers;
        }
    }

    pub(crate) async fn try_beat(&self, is_start: bool) -> Result<bool> {
        let Some(homeserver) = self.homeserver.as_deref() else { return Ok(false) };
        self.executor.epoch.check()?;
        let beaten = timeout(PATIENCE, self.beat(homeserver, is_start)).await;
        match beaten.unwrap_or(Err(Error::TimedOut)) {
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

    pub(super) async fn ask_witness(&self, homeserver: &dyn Homeserver) -> Result<Beat> {
        self.noting_contact(last_told(homeserver)).await
    }

    async fn beat(&self, homeserver: &dyn Homeserver, is_start: bool) -> Result<()> {
        // First, so that whatever it has was in the store before the store is read.
        let told = self.ask_witness(homeserver).await?;
        let (store, epoch) = (&*self.executor.store, self.executor.epoch.own);
        let position = store.position().await.map(|it| (it.series, it.logs.into_vec()))?;
        let advance = |own: &mut Witnessed| {
            if own.beat.line.is_empty() {
                own.beat.line =
                    format!("{:032x}", u128::from_be_bytes(*self.executor.store_id.lock()));
            }
            let reached = own.check(&told, epoch)?;
            if !is_start && told == own.beat && own.position == position {
                return Ok::<_, Error>(None);
            }
            own.beat.count = own.beat.count.max(reached).saturating_add(1);
            (own.is_pardoned, own.position) = (false, position.clone());
            Ok(Some(serde_json::json!(own.beat).to_string()))
        };
        if let Some(json) = WITNESSED.try_update(store, advance).await? {
            homeserver.set_account_data(EVENT_TYPE, json).await?;
        }
        Ok(())
    }
}
