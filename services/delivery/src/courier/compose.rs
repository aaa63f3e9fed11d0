//! Puts keywell's counts into a transaction.

use std::collections::BTreeSet;

use foldhash::HashMap;
use keywell_domain::{Algorithm, Counts, DeviceRef, FallbackReport, Head, write_json_string};
use serde_json::value::{RawValue, to_raw_value};

use crate::{
    Relay, Result,
    json::{
        body::{
            Body, ByDevice, COUNT_NAMES, CountFields, FALLBACK_NAMES, STABLE_COUNTS,
            STABLE_FALLBACKS, UNSTABLE_COUNTS, UNSTABLE_FALLBACKS, is_about_keys,
        },
        unencodable,
    },
};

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

/// A transaction of the homeserver, or an empty one, on its way to getting keywell's figures.
pub struct Draft<'a> {
    body: Body<'a>,
    /// When the homeserver reported on its fallback keys.
    received_ms: u64,
    figures: Figures,
    named: Vec<DeviceRef>,
}

/// The heads of the devices that a batch of drafts names, from one read. `None`: there is none.
pub type Heads = HashMap<DeviceRef, Option<Head>>;

impl Relay {
    pub(super) fn draft<'a>(&self, body: Body<'a>, received_ms: u64) -> Draft<'a> {
        let figures = Figures {
            counts: body.by_device(&COUNT_NAMES),
            fallbacks: body.by_device(&FALLBACK_NAMES),
        };
        let named = [&figures.counts, &figures.fallbacks].into_iter().flatten();
        let named =
            named.flat_map(|(user, devices)| devices.keys().map(|id| (user.clone(), id.clone())));
        let named: BTreeSet<_> = named
            .chain(body.recipients())
            .filter_map(|(user, id)| DeviceRef::new(&user, &id, self.control.keys.limits()).ok())
            .collect();
        Draft { body, received_ms, figures, named: Vec::from_iter(named) }
    }

    /// Leaves out those that can't be read, which [`Self::compose`] then tries again.
    pub(super) async fn heads_for(&self, drafts: &[Option<Draft<'_>>]) -> Heads {
        let named = BTreeSet::from_iter(drafts.iter().flatten().flat_map(|draft| &draft.named));
        let named = Vec::from_iter(named.into_iter().cloned());
        let heads = self.control.keys.count_feed().heads(&named).await;
        let heads = named.into_iter().zip(heads);
        heads.filter_map(|(device, head)| Some((device, head.ok()?))).collect()
    }

    /// The body with true figures for the devices that it names, and for those in `changes`.
    pub(super) async fn compose(
        &self,
        Draft { body, received_ms, mut figures, named }: Draft<'_>,
        heads: &mut Heads,
        changes: &[(DeviceRef, Option<Counts>)],
    ) -> Result<String> {
        if named.is_empty() && figures.counts.is_empty() && figures.fallbacks.is_empty() {
            let rendered = only_changes(changes)
                .and_then(|figures| render(body, figures, self.settings.count_fields));
            return Ok(rendered.map_err(unencodable)?);
        }
        let unused: ByDevice<Vec<String>> = body.by_device(&FALLBACK_NAMES);
        let report_of = |device: &DeviceRef| {
            let unused = unused.get(device.user_id())?.get(device.device_id())?;
            Some(FallbackReport {
                unused: unused.iter().map(|name| Algorithm::new(name)).collect(),
                at_ms: received_ms,
            })
        };
        let (feed, mut current, mut unknown) =
            (self.control.keys.count_feed(), Vec::new(), Vec::new());
        for device in named {
            let learns =
                |head: &Head| report_of(&device).is_some_and(|it| head.would_learn_from(&it));
            match heads.get(&device) {
                Some(None) => {}
                Some(Some(head)) if !learns(head) => current.push((device, feed.counts_of(head)?)),
                _ => {
                    // The report changes its head, so later drafts must read that again.
                    heads.remove(&device);
                    unknown.push(device);
                }
            }
        }
        if !unknown.is_empty() {
            let counts = feed.counts_after_reports(&unknown, report_of).await?;
            current.extend(unknown.into_iter().zip(counts));
        }
        for (device, counts) in changes.iter().chain(&current) {
            if let Some(counts) = counts {
                figures.set(device, counts).map_err(unencodable)?;
            }
        }
        let rendered = to_raw_value(&figures.counts).and_then(|counts| {
            render(body, [counts, to_raw_value(&figures.fallbacks)?], self.settings.count_fields)
        });
        Ok(rendered.map_err(unencodable)?)
    }
}

/// The counts and the fallback state, without a tree: most transactions have nothing to merge.
fn only_changes(changes: &[(DeviceRef, Option<Counts>)]) -> serde_json::Result<[Box<RawValue>; 2]> {
    let held = changes.iter().rev().filter_map(|(device, counts)| Some((device, counts.as_ref()?)));
    let mut latest = Vec::from_iter(held);
    latest.sort_by_key(|(device, _)| *device);
    latest.dedup_by_key(|(device, _)| *device);
    let latest = Vec::from_iter(latest.iter().map(|(device, counts)| (device.ids(), *counts)));
    let by_device = |figure: fn(&Counts) -> String| {
        let mut json = vec![b'{'];
        for (index, devices) in latest.chunk_by(|(a, _), (b, _)| a.0 == b.0).enumerate() {
            json.extend((index > 0).then_some(b','));
            write_json_string(&mut json, devices[0].0.0);
            for (index, ((_, device_id), counts)) in devices.iter().enumerate() {
                json.extend_from_slice(if index == 0 { b":{" } else { b"," });
                write_json_string(&mut json, device_id);
                json.push(b':');
                json.extend_from_slice(figure(counts).as_bytes());
            }
            json.push(b'}');
        }
        json.push(b'}');
        serde_json::from_slice(&json)
    };
    Ok([by_device(Counts::one_time_keys_json)?, by_device(Counts::unused_fallback_json)?])
}

/// No name keeps a copy of the homeserver's that disagrees.
fn render(
    body: Body<'_>,
    [counts, fallbacks]: [Box<RawValue>; 2],
    fields: CountFields,
) -> serde_json::Result<String> {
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
