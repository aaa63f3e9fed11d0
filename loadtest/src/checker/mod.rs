//! Judges every claimed key, whatever the workload and the transport.

#[cfg(test)]
mod tests;

use serde::Serialize;

use crate::{
    answer::{self, OnlyMember, SignedKey},
    keys::{Keys, key_number},
    population::DeviceName,
};

/// Checking every signature would cost far more than all the generator's other work.
const KEYS_PER_SIGNATURE_CHECK: u64 = 1000;
const MAX_EXAMPLES: usize = 10;

/// What the checker has seen.
#[derive(Debug, Default, Serialize)]
pub struct Findings {
    /// Keys that came once, as they were uploaded.
    pub right: u64,
    /// Keys that had come before.
    pub duplicate: u64,
    /// Keys under a device or an ID that was never uploaded.
    pub unknown: u64,
    /// Keys with another value or signature than was uploaded.
    pub changed: u64,
    /// Keys or whole answers of the wrong shape.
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
}

pub struct Checker<'a> {
    keys: &'a Keys,
    /// One bit for each uploaded key, set once it has come back.
    claimed: Vec<u64>,
    pub findings: Findings,
}

impl<'a> Checker<'a> {
    pub fn new(keys: &'a Keys) -> Self {
        let claimed = vec![0; keys.population.total_keys().div_ceil(64) as usize];
        Self { keys, claimed, findings: Findings::default() }
    }

    /// Checks the body of an MSC3983 answer, and returns how many keys it held.
    pub fn check_answer(&mut self, body: &[u8]) -> usize {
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
    pub fn check_json(&mut self, device: DeviceName, key_id: &str, json: &str) {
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
        };
        *count += 1;
        self.findings.add_example(|| format!("{key_id} of {device:?} {problem}"));
    }

    fn judge(&mut self, name: DeviceName, key_id: &str, key: &SignedKey) -> Result<(), Violation> {
        let population = &self.keys.population;
        let device = population.find(name).ok_or(Violation::Unknown)?;
        let number = key_number(key_id)
            .filter(|&number| number < population.keys_per_device)
            .ok_or(Violation::Unknown)?;

        let OnlyMember(signer, OnlyMember(signing_key_id, signature)) = key.signatures;
        let signed_by_owner =
            signer == name.0 && signing_key_id.strip_prefix("ed25519:") == Some(name.1);
        if !signed_by_owner || !self.keys.is_value(device, number, key.key) {
            return Err(Violation::Changed);
        }

        let index = u64::from(device) * u64::from(population.keys_per_device) + u64::from(number);
        let (word, bit) = (&mut self.claimed[(index / 64) as usize], 1 << (index % 64));
        if *word & bit != 0 {
            return Err(Violation::Duplicate);
        }
        *word |= bit;

        if self.findings.right.is_multiple_of(KEYS_PER_SIGNATURE_CHECK) {
            self.findings.signatures_checked += 1;
            if !self.keys.is_signature(device, number, signature) {
                return Err(Violation::Changed);
            }
        }
        Ok(())
    }
}
