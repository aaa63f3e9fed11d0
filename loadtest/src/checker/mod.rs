//! Judges every claimed key, whatever the workload and the transport.

mod tally;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use prefetch_index::prefetch_index;
use serde::{Deserialize, Serialize};

use self::tally::Tally;

use crate::{
    answer::{self, OnlyMember, SignedKey},
    client::Answer,
    keys::{Keys, key_number},
    population::{DeviceName, Population},
};

/// Checking every signature would cost far more than all the generator's other work.
const KEYS_PER_SIGNATURE_CHECK: u64 = 1000;
pub const MAX_EXAMPLES: usize = 10;
/// Keys leave oldest first, so only those in flight or burnt are ever passed over.
const MAX_SKIPPED: usize = 4_000_000;

/// What the checker has seen.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// Keys that came once, as they were uploaded.
    pub right: u64,
    /// Keys that had come before.
    pub duplicate: u64,
    /// Keys under a device or an ID that was never uploaded.
    pub unknown: u64,
    /// Keys with another value or signature than was uploaded.
    pub changed: u64,
    /// Keys or whole answers of the wrong shape, and keys too far out of order to be judged.
    pub unreadable: u64,
    /// The size of the sample whose signature was checked too.
    pub signatures_checked: u64,
    /// The first few violations.
    pub examples: Vec<String>,
}

impl Findings {
    /// How many times a promise was broken.
    pub fn violations(&self) -> u64 {
        self.duplicate + self.unknown + self.changed + self.unreadable
    }

    fn add_example(&mut self, describe: impl FnOnce() -> String) {
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(describe());
        }
    }
}

enum Violation {
    Duplicate,
    Unknown,
    Changed,
    OutOfOrder,
}

pub struct Checker<'a> {
    keys: &'a Keys,
    tallies: Vec<Tally>,
    /// By device and number: keys that have not come, though a later one has.
    skipped: HashSet<(u32, u32)>,
    /// The device and the number of each key in the latest answer, wrong ones too.
    pub numbers: Vec<(u32, u32)>,
    /// The devices that gave a right key in it.
    givers: Vec<u32>,
    pub findings: Findings,
}

impl<'a> Checker<'a> {
    /// For devices that hold their first upload.
    pub fn new(keys: &'a Keys) -> Self {
        let Population { devices, keys_per_device, .. } = keys.population;
        let tally = Tally { offered: keys_per_device, stored: keys_per_device, ..Tally::default() };
        let (tallies, findings) = (vec![tally; devices as usize], Findings::default());
        Self {
            keys,
            tallies,
            skipped: HashSet::new(),
            numbers: Vec::new(),
            givers: Vec::new(),
            findings,
        }
    }

    pub fn population(&self) -> &'a Population {
        &self.keys.population
    }

    /// Checks the answer, if any, to a claim for one key of each device. Returns how many were right.
    pub fn check_claim(&mut self, asked: &[u32], answer: Option<&Answer<'_>>) -> usize {
        self.givers.clear();
        self.numbers.clear();
        self.population().prefetch(asked);
        asked.iter().for_each(|device| prefetch_index(&self.tallies, *device as usize));
        match answer {
            Some(Answer::Json(body)) => _ = self.check_answer(body),
            Some(Answer::Results(results)) => {
                for (&device, result) in asked.iter().zip(results) {
                    for key in result.one_time_keys.iter().chain(&result.fallback_key) {
                        self.check_json(self.population().name(device), &key.key_id, &key.json);
                    }
                }
            }
            None => {}
        }
        if self.givers.len() < asked.len() {
            self.givers.sort_unstable();
            for device in asked.iter().filter(|device| self.givers.binary_search(device).is_err()) {
                self.tallies.get_mut(*device as usize).into_iter().for_each(|it| it.in_doubt += 1);
            }
        } else if self.givers.len() > asked.len() {
            self.findings.unreadable += 1;
            self.findings.add_example(|| "an answer has more keys than were asked for".into());
        }
        self.givers.len()
    }

    /// Checks the body of an MSC3983 answer, and returns how many keys it held.
    fn check_answer(&mut self, body: &[u8]) -> usize {
        let mut count = 0;
        // Validating the whole body at once is faster than string by string.
        let read = str::from_utf8(body).map_err(serde::de::Error::custom).and_then(|json| {
            answer::for_each_key(json, |device, key_id, key| {
                count += 1;
                self.check(device, key_id, &key);
            })
        });
        if let Err(error) = read {
            self.findings.unreadable += 1;
            self.findings.add_example(|| format!("an answer is unreadable: {error}"));
        }
        count
    }

    /// Checks one key that came as JSON of its own.
    fn check_json(&mut self, device: DeviceName, key_id: &str, json: &str) {
        match serde_json::from_str(json) {
            Ok(key) => self.check(device, key_id, &key),
            Err(error) => {
                self.findings.unreadable += 1;
                self.findings
                    .add_example(|| format!("{key_id} of {device:?} is unreadable: {error}"));
            }
        }
    }

    fn check(&mut self, device: DeviceName, key_id: &str, key: &SignedKey) {
        let (count, problem) = match self.judge(device, key_id, key) {
            Ok(()) => {
                self.findings.right += 1;
                return;
            }
            Err(Violation::Duplicate) => (&mut self.findings.duplicate, "came twice"),
            Err(Violation::Unknown) => (&mut self.findings.unknown, "was never uploaded"),
            Err(Violation::Changed) => (&mut self.findings.changed, "came back changed"),
            Err(Violation::OutOfOrder) => (&mut self.findings.unreadable, "is far out of order"),
        };
        *count += 1;
        self.findings.add_example(|| format!("{key_id} of {device:?} {problem}"));
    }

    fn judge(&mut self, name: DeviceName, key_id: &str, key: &SignedKey) -> Result<(), Violation> {
        let population = &self.keys.population;
        let device = population.find(name).ok_or(Violation::Unknown)?;
        let tally = &mut self.tallies[device as usize];
        let number = key_number(key_id).ok_or(Violation::Unknown)?;
        self.numbers.push((device, number));
        if number >= tally.offered {
            return Err(Violation::Unknown);
        }

        let OnlyMember(signer, OnlyMember(signing_key_id, signature)) = key.signatures;
        let signed_by_owner =
            signer == name.0 && signing_key_id.strip_prefix("ed25519:") == Some(name.1);
        if !signed_by_owner || !self.keys.is_value(device, number, key.key) {
            return Err(Violation::Changed);
        }

        if number >= tally.next {
            if self.skipped.len() >= MAX_SKIPPED && number > tally.next {
                return Err(Violation::OutOfOrder);
            }
            self.skipped.extend((tally.next..number).map(|number| (device, number)));
            tally.next = number + 1;
        } else if !self.skipped.remove(&(device, number)) {
            return Err(Violation::Duplicate);
        }
        tally.received += 1;
        self.givers.push(device);
        if self.findings.right.is_multiple_of(KEYS_PER_SIGNATURE_CHECK) {
            self.findings.signatures_checked += 1;
            if !self.keys.is_signature(device, number, signature) {
                return Err(Violation::Changed);
            }
        }
        Ok(())
    }
}
