//! Which unknown keys to ask for again, and when.
//!
//! Anyone can claim any domain, so the backoff is by domain, and new keys never shorten it.

use std::collections::{BTreeMap, BTreeSet};

use keywell_keys::Result;
use keywell_proto::v1;
use keywell_store::{Register, now_ms};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{class::Class, classes::Classed};
use crate::{Signing, for_each, shelf::account_register};

const FIRST_PAUSE_MS: u64 = 60_000;
const LONGEST_PAUSE_MS: u64 = 24 * 3_600_000;
/// About a month, so that made-up domains don't fill the list for good.
const MAX_FAILURES: u32 = 40;
const SHARDS: u8 = 64;
// These two keep each register under the store's 1 MiB.
const MAX_DOMAINS_A_SHARD: usize = 2000;
const MAX_KEYS_A_DOMAIN: usize = 16_384;
const KEYS_A_QUERY: usize = 2048;
const DOMAINS_A_LISTING: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Backoff {
    failures: u32,
    pause_ms: u64,
    due_ms: u64,
}

impl Backoff {
    /// Failures before it is due are batches of the same attempt, and count once.
    fn fail(&mut self, now_ms: u64) {
        if now_ms >= self.due_ms {
            self.pause_ms = (self.pause_ms * 2).clamp(FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
            (self.due_ms, self.failures) = (now_ms + self.pause_ms, self.failures + 1);
        }
    }
}

type Shard = BTreeMap<String, Backoff>;

fn shard(number: u8) -> Register<Shard> {
    account_register(format_args!("backoff/{}", number % SHARDS))
}

fn waiting_keys(domain: &str) -> Register<Vec<String>> {
    account_register(format_args!("waiting/{domain}"))
}

impl Signing {
    pub(super) async fn plan_retries(
        &self,
        domain: &str,
        classed: Vec<(String, &mut Classed)>,
        has_failed: bool,
    ) -> Result<()> {
        if classed.is_empty() {
            return Ok(());
        }
        let is_unknown = |result: &Classed| result.now == Class::Unknown;
        let asked = BTreeSet::from_iter(classed.iter().map(|(key, _)| key.clone()));
        let unknown = BTreeSet::from_iter(
            classed.iter().filter(|(_, it)| is_unknown(it)).map(|(key, _)| key.clone()),
        );
        let requeue = |keys: &mut Vec<String>| {
            // To the back, so that keys which never get an answer don't starve the others.
            keys.retain(|key| !asked.contains(key));
            keys.extend(unknown.iter().cloned());
            keys.truncate(MAX_KEYS_A_DOMAIN);
            Ok(BTreeSet::from_iter(keys.clone()))
        };
        let waiting = self.shelf.update(&waiting_keys(domain), requeue).await?;
        let is_listed = !waiting.is_empty() && self.set_backoff(domain, true, has_failed).await?;
        if !is_listed {
            let remove = |keys: &mut Vec<String>| {
                Ok(keys.extract_if(.., |key| waiting.contains(key)).count())
            };
            self.shelf.update(&waiting_keys(domain), remove).await?;
            self.unlist(domain).await?;
        }
        for (_, result) in classed
            .into_iter()
            .filter(|(key, it)| is_unknown(it) && !(is_listed && waiting.contains(key)))
        {
            result.problem +=
                ". It is not listed for a retry: the list is full, or its domain was given up";
        }
        Ok(())
    }

    async fn unlist(&self, domain: &str) -> Result<()> {
        self.set_backoff(domain, false, false).await?;
        // Another call may have added keys, and listed the domain, just before.
        if !self.shelf.read(&waiting_keys(domain)).await?.is_empty() {
            self.set_backoff(domain, true, true).await?;
        }
        Ok(())
    }

    /// Says whether the domain is listed.
    async fn set_backoff(&self, domain: &str, has_keys: bool, has_failed: bool) -> Result<bool> {
        let set = |domains: &mut Shard| {
            let mut backoff = domains.remove(domain).filter(|_| has_failed).unwrap_or_default();
            if has_failed {
                backoff.fail(now_ms());
            }
            let is_listed =
                has_keys && backoff.failures <= MAX_FAILURES && domains.len() < MAX_DOMAINS_A_SHARD;
            domains.extend(is_listed.then(|| (domain.to_owned(), backoff)));
            Ok(is_listed)
        };
        self.shelf.update(&shard(Sha256::digest(domain)[0]), set).await
    }

    pub(super) async fn due_domains(&self, due_by_ms: u64) -> Result<Vec<v1::DueDomain>> {
        let (_call, mut due) = (self.admit(0)?, Vec::new());
        let read = |number| async move { self.shelf.read(&shard(number)).await };
        for domains in for_each((0..SHARDS).collect(), read).await {
            due.extend(domains?.into_iter().map(|(domain, it)| (it.due_ms, domain)));
        }
        due.retain(|(due_ms, _)| *due_ms <= due_by_ms);
        due.sort();
        due.truncate(DOMAINS_A_LISTING);
        let listed = for_each(due, |(due_ms, domain)| async move {
            let mut keys: Vec<String> = self.shelf.read(&waiting_keys(&domain)).await?;
            keys.truncate(KEYS_A_QUERY);
            if keys.is_empty() {
                // A crash left it listed.
                self.unlist(&domain).await?;
            }
            Ok((!keys.is_empty()).then_some(v1::DueDomain { domain, keys, due_ms }))
        });
        listed.await.into_iter().filter_map(Result::transpose).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_once_an_attempt_up_to_a_day() {
        let mut backoff = Backoff::default();
        let minutes = [(); 13].map(|()| {
            let now_ms = backoff.due_ms;
            [0, 1].into_iter().for_each(|later| backoff.fail(now_ms + later));
            (backoff.due_ms - now_ms) / 60_000
        });
        assert_eq!(minutes, [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 1440, 1440]);
    }
}
