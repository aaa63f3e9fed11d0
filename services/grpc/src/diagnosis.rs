//! The answers of `InspectDevice`, `Trace` and `ListDrainedDevices`.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use keywell_delivery::RelayControl;
use keywell_domain::KeyState;
use keywell_keys::{Drained, Event, Events, Inspection, KeyService, Result, Trace};
use keywell_proto::v1;

use crate::{abridged, convert, findings, status, watch::Replies};

const USUAL_DRAINED_SECONDS: u32 = 900;

pub async fn inspect(
    keys: &KeyService,
    relay: &RelayControl,
    request: v1::InspectDeviceRequest,
) -> Result<v1::InspectDeviceResponse> {
    let device = convert::device(request.device.as_ref(), keys.limits())?;
    let key = Some(request.key.trim()).filter(|key| !key.is_empty());
    let (found, mail) =
        tokio::try_join!(keys.inspect(&device, key), async { Ok(relay.mail_of(&device).await) })?;
    let unchecked = [
        found.at_homeserver.as_ref().err().map(|error| format!("the homeserver's side: {error}")),
        (!found.has_all_replicas)
            .then(|| "misses and conflicts on replicas that didn't answer".into()),
        mail.as_ref().map_or_else(
            |error| Some(format!("its messages: {error}")),
            |mail| (!mail.is_all).then(|| "messages beyond the first 256 MiB of a queue".into()),
        ),
    ];
    let mail = mail.unwrap_or_default();
    let (findings, Inspection { held, history, .. }) = (findings::all(&found, &mail), &found);
    let fallback_keys = held.head.fallback_keys().map(|(algorithm, used, at_homeserver)| {
        v1::FallbackState { algorithm: algorithm.to_string(), used, at_homeserver }
    });
    Ok(v1::InspectDeviceResponse {
        counts: Some(convert::counts(&held.counts)),
        fallback_keys: fallback_keys.collect(),
        device_keys_json: held.device_keys.clone().unwrap_or_default(),
        device_keys_at_homeserver: held.head.homeserver_has_device_keys(),
        revision: held.head.revision(),
        restore_epoch: held.head.epoch(),
        uploaded_ms: history.uploaded_ms.unwrap_or(0),
        claimed_ms: history.claimed_ms.unwrap_or(0),
        missed_ms: found.missed_ms.unwrap_or(0),
        next_key_ids: history.next_key_ids.clone(),
        key_state: key_state(found.key_state).into(),
        messages: Some(v1::HeldMessages {
            for_bridge: mail.for_bridge.messages,
            for_worker: mail.for_worker.messages,
            set_aside: mail.set_aside.messages,
            set_aside_ids: mail.set_aside_ids,
        }),
        homeserver: found.at_homeserver.as_ref().ok().map(|side| v1::HomeserverSide {
            knows_device: side.knows_device,
            has_device_keys: side.has_device_keys,
            same_device_keys: side.has_same_identity,
            one_time_keys: side.one_time_keys,
        }),
        findings,
        unchecked: unchecked.into_iter().flatten().map(abridged).collect(),
    })
}

fn key_state(state: Option<KeyState>) -> v1::KeyState {
    match state {
        None => v1::KeyState::Unspecified,
        Some(KeyState::Held) => v1::KeyState::Held,
        Some(KeyState::Spent) => v1::KeyState::Spent,
        Some(KeyState::Fallback) => v1::KeyState::Fallback,
        Some(KeyState::FormerFallback) => v1::KeyState::FormerFallback,
        Some(KeyState::Unknown) => v1::KeyState::Unknown,
    }
}

pub fn trace(trace: Trace) -> Replies<v1::TraceResponse> {
    let first =
        v1::TraceResponse { silent_replicas: trace.silent_replicas() as u32, ..Default::default() };
    let event = |Event { at_ms, device_id, kind, detail, .. }| v1::TraceEvent {
        at_ms,
        device_id,
        kind: kind.name().into(),
        detail,
    };
    let rest = stream::try_unfold(trace, move |trace| async move {
        let Events { events, left_out } = trace.next().await.map_err(status)?;
        let events = events.into_iter().map(event).collect();
        Ok(Some((v1::TraceResponse { events, left_out, silent_replicas: 0 }, trace)))
    });
    stream::iter([Ok(first)]).chain(rest).boxed()
}

pub async fn drained(keys: &KeyService, seconds: u32) -> Result<v1::ListDrainedDevicesResponse> {
    let seconds = if seconds == 0 { USUAL_DRAINED_SECONDS } else { seconds };
    let (drained, complete) = keys.activity().drained(Duration::from_secs(seconds.into())).await?;
    let devices =
        drained.into_iter().map(|Drained { device, at_ms, one_time_keys }| v1::DrainedDevice {
            device: Some(convert::named(&device)),
            drained_ms: at_ms,
            one_time_keys,
        });
    Ok(v1::ListDrainedDevicesResponse { devices: devices.collect(), complete })
}
