//! Keeps looking at the database, and compares its ring with the one that is on record.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use metrics::{describe_gauge, gauge};

use super::{
    caution::{Caution, Finding},
    registers::RegisterTable,
    ring::Trusted,
    survey::Surveyor,
};
use crate::{Context, Name, Register, Result, StoreError, Stored};

pub const RING: Register<Option<Trusted>> = Register::new(Name::Stays("ring/")).or_afresh();
const INTERVAL: Duration = Duration::from_secs(1);
const REPAIR: &str = "Repair the keyspace with nodetool, and then run `keywell confirm repaired`";
const UNREPAIRED: &str = "keywell_database_unrepaired";

pub struct Watch {
    pub surveyor: Surveyor,
    /// These two heed no caution.
    pub of_quorum: RegisterTable,
    pub of_all: RegisterTable,
    /// Named after the keyspace's own tables, so that a snapshot doesn't bring another cluster's.
    pub register: Register<Option<Trusted>>,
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
        let mut stored = self.stored().await?;
        let survey = self.surveyor.survey(asks_all).await?;
        let mut trusted = stored.value.clone().unwrap_or_else(|| Trusted {
            unrepaired: stored
                .version
                .map(|_| "the record of the database's nodes is damaged".into()),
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
        if stored.value.replace(trusted.clone()) != stored.value {
            // A later look writes it otherwise. Only the first record can't be made later.
            let written = stored.write(&self.of_quorum).await;
            if stored.version.is_none() {
                written?;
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
            syncs_each_write: survey.syncs_each_write,
        })
    }

    /// Puts the ring as it is now on record.
    pub async fn confirm_repair(&mut self) -> Result<()> {
        let mut stored = self.stored().await?;
        let sighting = self.surveyor.survey(true).await?.sighting;
        if !sighting.joining.is_empty() {
            return Err(StoreError::new("a node is still joining: wait for it, and then repair"));
        }
        stored.value = Some(Trusted::new(sighting.ring));
        match stored.write(&self.of_quorum).await? {
            true => Ok(()),
            false => Err(StoreError::new("the database's nodes changed meanwhile: try again")),
        }
    }

    /// New, empty copies can make up a quorum, so only all of them can say that there is none.
    async fn stored(&self) -> Result<Stored<Option<Trusted>>> {
        let stored = self.register.read(&self.of_quorum).await?;
        if stored.version.is_some() {
            return Ok(stored);
        }
        let read = self.register.read(&self.of_all).await;
        read.context("the first start on a keyspace needs every node of the database")
    }
}
