//! Puts keywell's counts into a transaction.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use keywell_domain::{Algorithm, Counts, DeviceRef, FallbackReport, Head, write_json_string};
use serde_json::value::RawValue;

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

const RECOUNTS_AT_ONCE: usize = 16;

pub type Change = (DeviceRef, Option<Counts>);

/// The figures of a transaction: the homeserver's at first, then keywell's where it has them.
#[derive(Default)]
struct Figures {
    counts: ByDevice<Box<RawValue>>,
    fallbacks: ByDevice<Box<RawValue>>,
}

impl Figures {
    fn set(&mut self, device: &DeviceRef, counts: &Counts) -> serde_json::Result<()> {
        put(&mut self.counts, device, counts.one_time_keys_json())?;
        put(&mut self.fallbacks, device, counts.unused_fallback_json())
    }

    fn is_zero(&self, device: &DeviceRef) -> bool {
        let raw = self.counts.get(device.user_id()).and_then(|it| it.get(device.device_id()));
        raw.is_some_and(|raw| Counts::is_zero(raw.get()))
    }
}

fn put(
    figures: &mut ByDevice<Box<RawValue>>,
    device: &DeviceRef,
    json: String,
) -> serde_json::Result<()> {
    let (user_id, device_id) = device.ids();
    figures
        .entry(user_id.into())
        .or_default()
        .insert(device_id.into(), RawValue::from_string(json)?);
    Ok(())
}

impl Relay {
    /// The counts and the fallback state, as JSON, of the devices that are in `changes` or that the
    /// bodies name. Each body comes with the time at which the homeserver reported its figures.
    pub(super) async fn figures(
        &self,
        bodies: &[(Body<'_>, u64)],
        changes: &[Change],
    ) -> Result<[String; 2]> {
        let (mut figures, mut named) = (Figures::default(), Vec::new());
        for (body, _) in bodies {
            let own = Figures {
                counts: body.by_device(&COUNT_NAMES),
                fallbacks: body.by_device(&FALLBACK_NAMES),
            };
            named.push(self.devices_in(&own, body));
            for (all, own) in
                [(&mut figures.counts, own.counts), (&mut figures.fallbacks, own.fallbacks)]
            {
                own.into_iter()
                    .for_each(|(user, devices)| all.entry(user).or_default().extend(devices));
            }
        }
        let all = Vec::from_iter(BTreeSet::from_iter(named.iter().flatten()).into_iter().cloned());
        if all.is_empty() && figures.counts.is_empty() && figures.fallbacks.is_empty() {
            return Ok(only_changes(changes));
        }
        // Those that can't be read are tried again below.
        let heads = self.control.keys.count_feed().heads(&all).await;
        let mut heads = all
            .into_iter()
            .zip(heads)
            .filter_map(|(device, head)| Some((device, head.ok()?)))
            .collect();
        let mut current = changes.to_vec();
        for ((body, reported_ms), named) in bodies.iter().zip(named) {
            current.extend(self.counts_after(body, *reported_ms, named, &mut heads).await?);
        }
        self.recount(&current, &mut figures).await.map_err(unencodable)?;
        for (device, counts) in &current {
            if let Some(counts) = counts {
                figures.set(device, counts).map_err(unencodable)?;
            }
        }
        let [counts, fallbacks] =
            [figures.counts, figures.fallbacks].map(|it| serde_json::to_string(&it));
        Ok([counts.map_err(unencodable)?, fallbacks.map_err(unencodable)?])
    }

    /// Replaces a 0 of the homeserver's that a leave has made false since.
    async fn recount(&self, current: &[Change], figures: &mut Figures) -> serde_json::Result<()> {
        let unserved =
            current.iter().filter(|(device, counts)| counts.is_none() && figures.is_zero(device));
        let sync = self.control.keys.homeserver_sync();
        let recounts = BTreeSet::from_iter(unserved.map(|(device, _)| device))
            .into_iter()
            .map(|device| async move { (device, sync.recount(device).await) });
        let mut recounts = stream::iter(Vec::from_iter(recounts)).buffered(RECOUNTS_AT_ONCE);
        while let Some((device, counts)) = recounts.next().await {
            if let Some(counts) = counts {
                put(&mut figures.counts, device, counts.one_time_keys_json())?;
            }
        }
        Ok(())
    }

    fn devices_in(&self, figures: &Figures, body: &Body<'_>) -> BTreeSet<DeviceRef> {
        let named = [&figures.counts, &figures.fallbacks].into_iter().flatten();
        let named =
            named.flat_map(|(user, devices)| devices.keys().map(|id| (user.clone(), id.clone())));
        let limits = self.control.keys.limits();
        named
            .chain(body.recipients())
            .filter_map(|(user, id)| DeviceRef::new(&user, &id, limits).ok())
            .collect()
    }

    /// Learns from the homeserver's report of which fallback keys are unused.
    async fn counts_after(
        &self,
        body: &Body<'_>,
        at_ms: u64,
        named: BTreeSet<DeviceRef>,
        heads: &mut HashMap<DeviceRef, Option<Head>>,
    ) -> Result<Vec<Change>> {
        let unused: ByDevice<Vec<String>> = body.by_device(&FALLBACK_NAMES);
        let report_of = |device: &DeviceRef| {
            let unused = unused.get(device.user_id())?.get(device.device_id())?;
            Some(FallbackReport {
                unused: unused.iter().map(|name| Algorithm::new(name)).collect(),
                at_ms,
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
                    // The report changes its head, so later bodies must read that again.
                    heads.remove(&device);
                    unknown.push(device);
                }
            }
        }
        if !unknown.is_empty() {
            let counts = feed.counts_after_reports(&unknown, report_of).await?;
            current.extend(unknown.into_iter().zip(counts));
        }
        Ok(current)
    }
}

/// The counts and the fallback state, without a tree: most transactions have nothing to merge.
fn only_changes(changes: &[Change]) -> [String; 2] {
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
        String::from_utf8_lossy(&json).into()
    };
    [by_device(Counts::one_time_keys_json), by_device(Counts::unused_fallback_json)]
}

/// No name keeps a copy of the homeserver's that disagrees.
pub fn render(
    body: Body<'_>,
    [counts, fallbacks]: &[String; 2],
    fields: CountFields,
) -> serde_json::Result<Bytes> {
    let [counts, fallbacks]: [&RawValue; 2] =
        [serde_json::from_str(counts)?, serde_json::from_str(fallbacks)?];
    let mut body: Body<'_> = body;
    let is_wanted = |name: &str| match fields {
        CountFields::Both => true,
        CountFields::Stable => !name.starts_with("org."),
        CountFields::Unstable => name.starts_with("org."),
    };
    body.0.retain(|name, _| !is_about_keys(name) || is_wanted(name));
    for (names, usual, raw) in [
        (&COUNT_NAMES[..], [UNSTABLE_COUNTS, STABLE_COUNTS], counts),
        (&FALLBACK_NAMES[..], [UNSTABLE_FALLBACKS, STABLE_FALLBACKS], fallbacks),
    ] {
        for name in names.iter().filter(|name| is_wanted(name) && raw.get() != "{}") {
            if usual.contains(name) || body.0.contains_key(*name) {
                body.0.insert((*name).into(), raw);
            }
        }
    }
    body.render().map(Bytes::from)
}
