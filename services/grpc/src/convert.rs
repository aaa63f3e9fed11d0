//! Between the proto's messages and the domain's types.

use keywell_domain::{Algorithm, Claim, Claimed, Counts, DeviceRef, Limits, Rejection, Upload};
use keywell_keys::{Moved, Stage};
use keywell_proto::v1;

use crate::status::{abridged, device_error};

pub fn device(device: Option<&v1::Device>, limits: &Limits) -> Result<DeviceRef, Rejection> {
    let device =
        device.ok_or_else(|| Rejection::InvalidId("The field `device` is unset".into()))?;
    DeviceRef::new(&device.user_id, &device.device_id, limits)
}

pub fn named(device: &DeviceRef) -> v1::Device {
    v1::Device { user_id: device.user_id().into(), device_id: device.device_id().into() }
}

pub fn claim(claim: &v1::Claim, always_include_fallback: bool, limits: &Limits) -> Claim {
    let algorithm = match claim.algorithm.as_str() {
        "" => Algorithm::SIGNED_CURVE25519,
        name => Algorithm::new(name),
    };
    let mut claim = Claim::new(algorithm, claim.count.max(1), limits);
    claim.always_include_fallback = always_include_fallback;
    claim
}

pub fn claim_result(device: &DeviceRef, claimed: &Claimed) -> v1::ClaimResult {
    let mut result =
        v1::ClaimResult { one_time_keys: Vec::with_capacity(claimed.len()), ..Default::default() };
    for issued in claimed {
        let key = v1::Key { key_id: issued.key.id(), json: issued.key.json(device) };
        if issued.is_fallback {
            result.fallback_key = Some(key);
        } else {
            result.one_time_keys.push(key);
        }
    }
    result
}

pub fn upload(
    request: &v1::UploadKeysRequest,
    limits: &Limits,
) -> Result<(DeviceRef, Upload), Rejection> {
    fn pairs(keys: &[v1::Key]) -> impl Iterator<Item = (&str, &str)> {
        keys.iter().map(|key| (key.key_id.as_str(), key.json.as_str()))
    }
    let device = device(request.device.as_ref(), limits)?;
    let device_keys = Some(request.device_keys_json.as_str()).filter(|json| !json.is_empty());
    let (one_time_keys, fallback_keys) =
        (pairs(&request.one_time_keys), pairs(&request.fallback_keys));
    let upload = Upload::parse(&device, device_keys, one_time_keys, fallback_keys, limits)?;
    Ok((device, upload))
}

pub fn counts(counts: &Counts) -> v1::Counts {
    let Counts { one_time_keys, unused_fallback } = counts;
    v1::Counts {
        one_time_keys: one_time_keys
            .iter()
            .map(|(name, count)| (name.to_string(), *count))
            .collect(),
        unused_fallback_algorithms: unused_fallback.iter().map(ToString::to_string).collect(),
    }
}

pub fn moved(Moved { devices, one_time_keys, failures }: Moved) -> v1::Moved {
    let failure = |(user_id, error)| v1::UserFailure {
        user_id: abridged(user_id),
        error: Some(device_error(&error)),
    };
    v1::Moved { devices, one_time_keys, failures: failures.into_iter().map(failure).collect() }
}

pub fn stage(stage: Stage) -> v1::Stage {
    match stage {
        Stage::Holding => v1::Stage::Holding,
        Stage::Leaving => v1::Stage::Leaving,
        Stage::Left => v1::Stage::Left,
    }
}

pub fn erased(erased: keywell_delivery::Erased) -> v1::ErasedUser {
    v1::ErasedUser {
        user_id: erased.user_id,
        devices: erased.devices,
        homeserver_devices: erased.homeserver_devices,
        waiting_messages: erased.waiting_messages,
        set_aside_messages: erased.set_aside_messages,
        reminders: erased.reminders,
        account_keys: erased.account_keys,
        kept_events: erased.kept_events,
        error: erased.failure.as_ref().map(device_error),
    }
}
