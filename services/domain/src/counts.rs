//! What a device holds, as its owner is told.

use std::{borrow::Cow, collections::BTreeMap};

use smallvec::{SmallVec, smallvec};

use crate::Algorithm;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts {
    /// `signed_curve25519` first, even at zero; then each other algorithm that has keys.
    pub one_time_keys: SmallVec<[(Algorithm, u32); 1]>,
    /// The algorithms whose fallback key has not been used.
    pub unused_fallback: SmallVec<[Algorithm; 1]>,
}

impl Counts {
    pub fn signed_curve25519(&self) -> u32 {
        self.one_time_keys.first().map_or(0, |(_, count)| *count)
    }

    /// As Matrix spells them: `{"signed_curve25519":50}`.
    pub fn one_time_keys_json(&self) -> String {
        let mut json = String::with_capacity(32);
        for (algorithm, count) in &self.one_time_keys {
            json.extend([
                if json.is_empty() { "{" } else { "," },
                &quoted(algorithm),
                ":",
                &count.to_string(),
            ]);
        }
        json + "}"
    }

    /// Whether such JSON has no `signed_curve25519` key. Synapse spells that `{}` too.
    pub fn is_zero(json: &str) -> bool {
        serde_json::from_str::<BTreeMap<String, u64>>(json).is_ok_and(|counts| {
            counts.get(Algorithm::SIGNED_CURVE25519.as_str()).is_none_or(|count| *count == 0)
        })
    }

    /// As Matrix spells them: `["signed_curve25519"]`.
    pub fn unused_fallback_json(&self) -> String {
        format!("[{}]", self.unused_fallback.iter().map(quoted).collect::<Vec<_>>().join(","))
    }
}

impl Default for Counts {
    fn default() -> Self {
        Self {
            one_time_keys: smallvec![(Algorithm::SIGNED_CURVE25519, 0)],
            unused_fallback: SmallVec::new(),
        }
    }
}

fn quoted(algorithm: &Algorithm) -> Cow<'static, str> {
    if algorithm.is_signed_curve25519() {
        return r#""signed_curve25519""#.into();
    }
    serde_json::Value::from(algorithm.as_str()).to_string().into()
}
