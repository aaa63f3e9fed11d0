//! Puts keywell's counts into a transaction.

use std::collections::BTreeSet;

use keywell_domain::{Algorithm, Counts, DeviceRef, FallbackReport};
use serde_json::value::{RawValue, to_raw_value};

use super::{
    Relay,
    body::{
        Body, ByDevice, COUNT_NAMES, CountFields, FALLBACK_NAMES, STABLE_COUNTS, STABLE_FALLBACKS,
        UNSTABLE_COUNTS, UNSTABLE_FALLBACKS, is_about_keys,
    },
};
use crate::{Result, registers::unencodable};

/// The figures of a transaction: the homeserver's at first, then keywell's where it has them.
struct Figures {
    counts: ByDevice<Box<RawValue>>,
    fallbacks: ByDevice<Box<RawValue>>,
}

impl Figures {
    fn set(&mut self, device: &DeviceRef, counts: &Counts) -> serde_json::Result<()> {
        let (user_id, device_id) = device.ids();
        let members = [
            (&mut self.counts, counts.one_time_keys_json()),
            (&mut self.fallbacks, counts.unused_fallback_json()),
        ];
        for (figures, json) in members {
            let raw = RawValue::from_string(json)?;
            figures.entry(user_id.into()).or_default().insert(device_id.into(), raw);
        }
        Ok(())
    }
}

impl Relay {
    /// `body` with true figures for the devices that it names, and for those in `changes`.
    pub(super) async fn compose(
        &self,
        body: Body<'_>,
        received_ms: u64,
        changes: &[(DeviceRef, Option<Counts>)],
    ) -> Result<String> {
        let mut figures = Figures {
            counts: body.by_device(&COUNT_NAMES),
            fallbacks: body.by_device(&FALLBACK_NAMES),
        };
        let named = [&figures.counts, &figures.fallbacks].into_iter().flatten();
        let named =
            named.flat_map(|(user, devices)| devices.keys().map(|id| (user.clone(), id.clone())));
        let named: BTreeSet<_> = named
            .chain(body.recipients())
            .filter_map(|(user, id)| DeviceRef::new(&user, &id, self.keys.limits()).ok())
            .collect();
        let named = Vec::from_iter(named);
        let unused: ByDevice<Vec<String>> = body.by_device(&FALLBACK_NAMES);
        let report_of = |device: &DeviceRef| {
            let unused = unused.get(device.user_id())?.get(device.device_id())?;
            Some(FallbackReport {
                unused: unused.iter().map(|name| Algorithm::new(name)).collect(),
                at_ms: received_ms,
            })
        };
        let current = self.keys.counts_after_reports(&named, report_of).await?;

        let changed = changes.iter().map(|(device, counts)| (device, counts));
        for (device, counts) in changed.chain(named.iter().zip(&current)) {
            if let Some(counts) = counts {
                figures.set(device, counts).map_err(unencodable)?;
            }
        }
        Ok(render(body, &figures, self.settings.count_fields).map_err(unencodable)?)
    }
}

/// No name keeps a copy of the homeserver's that disagrees.
fn render(body: Body<'_>, figures: &Figures, fields: CountFields) -> serde_json::Result<String> {
    let (counts, fallbacks) = (to_raw_value(&figures.counts)?, to_raw_value(&figures.fallbacks)?);
    let mut body: Body<'_> = body;
    let is_wanted = |name: &str| match fields {
        CountFields::Both => true,
        CountFields::Stable => !name.starts_with("org."),
        CountFields::Unstable => name.starts_with("org."),
    };
    body.0.retain(|name, _| !is_about_keys(name) || is_wanted(name));
    for (names, usual, raw) in [
        (&COUNT_NAMES[..], [UNSTABLE_COUNTS, STABLE_COUNTS], &counts),
        (&FALLBACK_NAMES[..], [UNSTABLE_FALLBACKS, STABLE_FALLBACKS], &fallbacks),
    ] {
        for name in names.iter().filter(|name| is_wanted(name) && raw.get() != "{}") {
            if usual.contains(name) || body.0.contains_key(*name) {
                body.0.insert((*name).into(), raw);
            }
        }
    }
    body.render()
}
