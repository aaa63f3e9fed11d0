//! Matches claims with the counts that reflect them.
//!
//! A device's nth answered claim is reflected by the first count that is at least n below what
//! the device uploaded. Counts collapse, so one may reflect many claims.

#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{
    checker::MAX_EXAMPLES,
    latency::{Latencies, Latency},
    population::Population,
};

/// How promptly and how truly counts reached the bridge.
#[derive(Debug, Serialize, Deserialize)]
pub struct CountReport {
    /// Claimed keys that were timed.
    pub claims: u64,
    /// From a claim's answer to the first count that reflects it; zero if the count came first.
    /// A claim that no count reflected is in it with the time until the run gave up.
    pub latency_ms: Latency,
    /// Devices whose last count is not what they hold.
    pub wrong_devices: u64,
    /// The first few of them.
    pub examples: Vec<String>,
}

#[derive(Clone, Default)]
struct Account {
    /// The keys left after the claims that were answered.
    held: u32,
    /// Claims that failed, and so may or may not have spent a key.
    in_doubt: u32,
    last_count: Option<u32>,
    /// A top-up has begun, and no count has shown it yet. Until then counts say nothing of claims.
    is_refilling: bool,
    /// When the latest claims were answered, oldest first, as long as no count reflects them.
    waiting: VecDeque<Instant>,
}

impl Account {
    fn is_right(&self) -> bool {
        let possible = self.held.saturating_sub(self.in_doubt)..=self.held;
        self.last_count.is_some_and(|count| possible.contains(&count))
    }
}

pub struct Ledger {
    accounts: Vec<Account>,
    latencies: Latencies,
}

impl Ledger {
    pub fn new(devices: u32, keys_per_device: u32) -> Result<Self> {
        let account = Account { held: keys_per_device, ..Account::default() };
        Ok(Self { accounts: vec![account; devices as usize], latencies: Latencies::new()? })
    }

    pub fn claimed(&mut self, device: u32, now: Instant) {
        let account = &mut self.accounts[device as usize];
        account.held = account.held.saturating_sub(1);
        if account.is_refilling {
            return;
        }
        if account.last_count.is_some_and(|count| count <= account.held) {
            self.latencies.record(Duration::ZERO);
        } else {
            account.waiting.push_back(now);
        }
    }

    /// Call it before the upload, whose count may come before its answer.
    pub fn topped_up(&mut self, device: u32, keys: u32) {
        let account = &mut self.accounts[device as usize];
        (account.held, account.is_refilling) = (account.held + keys, true);
    }

    /// Whether a claim of this device still waits for its count.
    pub fn is_waiting(&self, device: u32) -> bool {
        !self.accounts[device as usize].waiting.is_empty()
    }

    /// Takes the store's own word for what a device holds.
    pub fn holds(&mut self, device: u32, count: u32) {
        let account = &mut self.accounts[device as usize];
        (account.held, account.in_doubt) = (count, 0);
    }

    pub fn last_count(&self, device: u32) -> Option<u32> {
        self.accounts[device as usize].last_count
    }

    pub fn maybe_claimed(&mut self, device: u32) {
        self.accounts[device as usize].in_doubt += 1;
    }

    pub fn counted(&mut self, device: u32, count: u32, now: Instant) {
        let account = &mut self.accounts[device as usize];
        account.last_count = Some(count);
        account.is_refilling &= !account.is_right();
        let unreflected = count.saturating_sub(account.held) as usize;
        let reflected = account.waiting.len().saturating_sub(unreflected);
        for answered in account.waiting.drain(..reflected) {
            self.latencies.record(now - answered);
        }
    }

    /// The devices whose last count is missing, or not what they hold.
    pub fn wrong_devices(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.accounts).filter(|(_, account)| !account.is_right()).map(|(n, _)| n)
    }

    pub fn finish(&mut self, population: &Population, now: Instant) -> CountReport {
        // Leaving these out would make a feed that loses counts look fast.
        for answered in self.accounts.iter_mut().flat_map(|account| account.waiting.drain(..)) {
            self.latencies.record(now - answered);
        }
        let describe = |device| {
            let Account { held, last_count, .. } = &self.accounts[device as usize];
            let count = last_count.map_or("missing".to_owned(), |count| count.to_string());
            format!(
                "{:?} holds {held} keys, and its last count is {count}",
                population.name(device)
            )
        };
        CountReport {
            claims: self.latencies.count(),
            latency_ms: self.latencies.percentiles(),
            wrong_devices: self.wrong_devices().count() as u64,
            examples: self.wrong_devices().take(MAX_EXAMPLES).map(describe).collect(),
        }
    }
}
