//! How far the database can be trusted now. The watch sets it, and every statement heeds it.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use tokio::sync::{Notify, watch};

use crate::{Context, Result, StoreError};

/// Well below the 30 s for which a node is seen to join before it takes reads.
const VALID_FOR: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct Finding {
    pub began: Instant,
    /// Why nothing may be read or written.
    pub refusal: Option<StoreError>,
    /// Why a quorum may lack writes, and how to end that.
    pub unrepaired: Option<String>,
    /// With one or two copies, a quorum is all of them. Saying so is safe when more are added.
    pub has_few_copies: bool,
    /// A node may begin to take reads at any moment.
    pub is_changing: bool,
    pub bystanders: BTreeSet<String>,
    pub sync_period: Duration,
    pub syncs_each_write: bool,
}

pub struct Caution {
    pub finding: watch::Sender<Finding>,
    /// Asks for the next look at once.
    pub impatience: Notify,
}

impl Caution {
    pub fn new(finding: Finding) -> Self {
        Self { finding: watch::Sender::new(finding), impatience: Notify::new() }
    }

    /// Whether a read must hear from every copy.
    pub fn reads_all(&self) -> Result<bool> {
        let finding = self.finding.borrow();
        let reads_all = finding.has_few_copies || finding.unrepaired.is_some();
        finding.refusal.clone().map_or(Ok(reads_all), Err)
    }

    pub fn unrepaired(&self) -> Option<String> {
        self.finding.borrow().unrepaired.clone()
    }

    /// Returns once the finding covers all that the database has done until now.
    pub async fn catch_up(&self) -> Result<()> {
        let now = Instant::now();
        let covers =
            |it: &Finding| it.began >= now || (!it.is_changing && now < it.began + VALID_FOR);
        if covers(&self.finding.borrow()) {
            return Ok(());
        }
        self.await_finding(covers).await.map(drop)
    }

    /// By a look that begins after this call.
    pub async fn confirm_syncing(&self) -> bool {
        let now = Instant::now();
        self.await_finding(|it| it.began >= now)
            .await
            .is_ok_and(|it| it.syncs_each_write && !it.is_changing)
    }

    async fn await_finding(&self, covers: impl Fn(&Finding) -> bool) -> Result<Finding> {
        let mut findings = self.finding.subscribe();
        self.impatience.notify_one();
        let found = tokio::time::timeout(PATIENCE, findings.wait_for(covers)).await;
        let what = "can't learn whether the database's nodes have changed";
        Ok(found.context(what)?.context(what)?.clone())
    }
}
