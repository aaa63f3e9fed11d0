//! Keeps looking at the database, and compares its ring with the one that is on record.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use keywell_domain::Version;
use metrics::{describe_gauge, gauge};
use scylla::statement::Consistency;

use super::{
    caution::{Caution, Finding},
    client::Client,
    registers::{Registers, decode, encode},
    ring::Trusted,
    survey::Surveyor,
};
use crate::{Context, Outcome, Result, StoreError};

const INTERVAL: Duration = Duration::from_secs(1);
const REPAIR: &str = "Repair the keyspace with nodetool, and then run `keywell confirm repaired`";
const UNREPAIRED: &str = "keywell_database_unrepaired";

pub struct Watch {
    pub surveyor: Surveyor,
    /// Heeds no caution.
    pub client: Client,
    pub registers: Arc<Registers>,
    /// Named after the keyspace's own tables, so that a snapshot doesn't bring another cluster's.
    pub register: String,
}

impl Watch {
    /// Never returns.
    pub async fn run(mut self, caution: Arc<Caution>) {
        describe_gauge!(UNREPAIRED, "1 while a change of the database's nodes waits for a repair");
        let mut before = None;
        loop {
            let unrepaired = caution.unrepaired();
            gauge!(UNREPAIRED).set(u8::from(unrepaired.is_some()));
            match (std::mem::replace(&mut before, unrepaired.clone()), unrepaired) {
                (None, Some(warning)) => tracing::warn!("{warning}"),
                (Some(_), None) => tracing::info!("the repair is confirmed: a quorum serves again"),
                _ => {}
            }
            tokio::time::timeout(INTERVAL, caution.impatience.notified()).await.ok();
            let is_changing = caution.finding.borrow().is_changing;
            match self.look(is_changing).await {
                Ok(finding) => _ = caution.finding.send_replace(finding),
                Err(error) => {
                    tracing::debug!(%error, "can't read the database's nodes and settings");
                    tokio::time::sleep(INTERVAL / 10).await;
                }
            }
        }
    }

    pub async fn look(&mut self, asks_all: bool) -> Result<Finding> {
        let began = Instant::now();
        // First, so that a repair which is confirmed meanwhile isn't compared with an older ring.
        let (version, stored) = self.stored().await?.unzip();
        let survey = self.surveyor.survey(asks_all).await?;
        let stored = stored.flatten();
        let mut trusted = stored.clone().unwrap_or_else(|| Trusted {
            unrepaired: version.map(|_| "the record of the database's nodes is damaged".into()),
            ..Trusted::new(survey.sighting.ring.clone())
        });
        let loss = trusted.review(&survey.sighting).err().map(|change| {
            format!(
                "{change}, so some claims may have no copy left. Undo that if you can. {REPAIR}. \
                 If copies were lost, raise --restore-epoch as well"
            )
        });
        let hazard = survey.hazard.map(|fix| {
            format!(
                "the database answers before it syncs, so a power cut would issue keys again: {fix}"
            )
        });
        if stored.as_ref() != Some(&trusted) {
            // A later look writes it otherwise. Only the first record can't be made later.
            let stored = self.store(version, &trusted).await;
            if version.is_none() {
                stored?;
            }
        }
        Ok(Finding {
            began,
            refusal: hazard.or(loss).map(StoreError::new),
            unrepaired: trusted.unrepaired.map(|change| {
                format!("{change}, so keywell reads every copy, and needs every node. {REPAIR}")
            }),
            has_few_copies: trusted.ring.copies() <= 2,
            is_changing: !survey.sighting.joining.is_empty(),
            bystanders: survey.bystanders,
            sync_period: survey.sync_period,
        })
    }

    /// Puts the ring as it is now on record.
    pub async fn confirm_repair(&mut self) -> Result<()> {
        let version = self.stored().await?.map(|(version, _)| version);
        let sighting = self.surveyor.survey(true).await?.sighting;
        if !sighting.joining.is_empty() {
            return Err(StoreError::new("a node is still joining: wait for it, and then repair"));
        }
        match self.store(version, &Trusted::new(sighting.ring)).await? {
            true => Ok(()),
            false => Err(StoreError::new("the database's nodes changed meanwhile: try again")),
        }
    }

    /// New, empty copies can make up a quorum, so only all of them can say that there is none.
    async fn stored(&self) -> Result<Option<(Version, Option<Trusted>)>> {
        let mut found = self.registers.read(&self.client, &self.register).await?;
        if found.is_none() {
            let from_all = self.client.reading_at(Consistency::All);
            let read = self.registers.read(&from_all, &self.register).await;
            found =
                read.context("the first start on a keyspace needs every node of the database")?;
        }
        Ok(found.map(|register| (register.version, decode(&register))))
    }

    async fn store(&self, expected: Option<Version>, trusted: &Trusted) -> Result<bool> {
        match self
            .registers
            .swap(&self.client, &self.register, expected, Some(encode(trusted)))
            .await
        {
            Outcome::Unknown(error) | Outcome::NotSent(error) => Err(error),
            outcome => Ok(outcome == Outcome::Applied),
        }
    }
}
