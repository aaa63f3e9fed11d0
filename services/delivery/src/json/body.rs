//! A transaction's JSON, opened only as far as needed: the rest stays text, exactly as it came.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;

pub const STABLE_COUNTS: &str = "device_one_time_keys_count";
pub const UNSTABLE_COUNTS: &str = "org.matrix.msc3202.device_one_time_keys_count";
/// Synapse sends this spelling too.
pub const OLD_COUNTS: &str = "org.matrix.msc3202.device_one_time_key_counts";
pub const STABLE_FALLBACKS: &str = "device_unused_fallback_key_types";
pub const UNSTABLE_FALLBACKS: &str = "org.matrix.msc3202.device_unused_fallback_key_types";
/// In each list, a later name wins.
pub const COUNT_NAMES: [&str; 4] =
    [OLD_COUNTS, "device_one_time_key_counts", UNSTABLE_COUNTS, STABLE_COUNTS];
pub const FALLBACK_NAMES: [&str; 2] = [UNSTABLE_FALLBACKS, STABLE_FALLBACKS];
pub const TO_DEVICE_NAMES: [&str; 2] = ["de.sorunome.msc2409.to_device", "to_device"];
pub const EPHEMERAL_NAMES: [&str; 2] = ["de.sorunome.msc2409.ephemeral", "ephemeral"];
pub const DEVICE_LIST_NAMES: [&str; 2] = ["org.matrix.msc3202.device_lists", "device_lists"];

/// The names under which counts and fallback state reach the bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CountFields {
    Both,
    Stable,
    /// With `org.matrix.msc3202.` in front.
    Unstable,
}

/// A value for each device of each user.
pub type ByDevice<T> = BTreeMap<String, BTreeMap<String, T>>;

/// The members of a transaction, in order.
#[derive(Clone, Default)]
pub struct Body<'a>(pub IndexMap<String, &'a RawValue>);

impl<'a> Body<'a> {
    pub fn parse(json: &'a [u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(json).map(Self)
    }

    pub fn list(&self, name: &str) -> Vec<&'a RawValue> {
        self.0.get(name).and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
    }

    /// What the members with these names say, together.
    pub fn by_device<T: DeserializeOwned>(&self, names: &[&str]) -> ByDevice<T> {
        let mut all = ByDevice::new();
        for raw in names.iter().filter_map(|name| self.0.get(*name)) {
            let users: BTreeMap<String, &RawValue> =
                serde_json::from_str(raw.get()).unwrap_or_default();
            for (user_id, devices) in users {
                if let Ok(devices) =
                    serde_json::from_str::<BTreeMap<String, Option<T>>>(devices.get())
                {
                    let present = devices.into_iter().filter_map(|(id, value)| Some((id, value?)));
                    all.entry(user_id).or_default().extend(present);
                }
            }
        }
        all
    }

    /// The user and device of each to-device message.
    pub fn recipients(&self) -> impl Iterator<Item = (String, String)> {
        #[derive(Deserialize)]
        struct Recipient {
            to_user_id: String,
            to_device_id: String,
        }
        let messages = TO_DEVICE_NAMES.iter().flat_map(|name| self.list(name));
        let recipients =
            messages.filter_map(|raw| serde_json::from_str::<Recipient>(raw.get()).ok());
        recipients.map(|recipient| (recipient.to_user_id, recipient.to_device_id))
    }

    /// The members that hold something.
    pub fn filled(&self) -> impl Iterator<Item = (&str, &'a RawValue)> {
        self.0.iter().filter(|(_, raw)| !is_empty(raw)).map(|(name, raw)| (&**name, *raw))
    }

    /// With `events`, which some bridges can't do without, and with no member that is `null`.
    pub fn render(mut self) -> serde_json::Result<String> {
        self.0.retain(|_, raw| raw.get() != "null");
        self.0.entry("events".into()).or_insert(serde_json::from_str("[]")?);
        serde_json::to_string(&self.0)
    }
}

pub fn is_about_keys(name: &str) -> bool {
    COUNT_NAMES.contains(&name) || FALLBACK_NAMES.contains(&name)
}

pub fn is_empty(raw: &RawValue) -> bool {
    let json = raw.get();
    json == "null" || json.starts_with(['[', '{']) && json[1..json.len() - 1].trim().is_empty()
}
