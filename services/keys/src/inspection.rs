//! All that keywell and the homeserver know of one device's keys.

use std::time::Duration;

use keywell_domain::{DeviceKeys, DeviceRef, History, KeyState};
use keywell_registration::Ownership;

use crate::{
    Error, EventKind, HomeserverError, KeyService, ListedDevice, Result, homeserver::NO_KEYS,
};

const HOMESERVER_PATIENCE: Duration = Duration::from_secs(5);

pub struct Inspection {
    pub held: ListedDevice,
    pub history: History,
    /// Of the key that was asked about.
    pub key_state: Option<KeyState>,
    /// These three are only in the replicas' memory.
    pub missed_ms: Option<u64>,
    pub drained_ms: Option<u64>,
    pub conflict_ms: Option<u64>,
    /// Whether every replica answered.
    pub has_all_replicas: bool,
    /// Or why it wasn't asked, or didn't say.
    pub at_homeserver: Result<AtHomeserver>,
}

#[derive(Default)]
pub struct AtHomeserver {
    pub knows_device: bool,
    pub has_device_keys: bool,
    pub has_same_identity: bool,
    pub one_time_keys: u32,
}

impl KeyService {
    /// `key` is a public key to look for. It changes nothing, here or at the homeserver.
    pub async fn inspect(&self, device: &DeviceRef, key: Option<&str>) -> Result<Inspection> {
        let (held, record) =
            (self.device(device.clone()).await?, self.executor.record(device).await?);
        let Some(held) = held else {
            let past = match record.is_vacant() {
                true => "nothing was uploaded for it here, or its user was erased",
                false => "it was deleted, here or at the homeserver, or handed back",
            };
            return Err(Error::NotFound(format!(
                "keywell doesn't hold the device {device:?}: {past}"
            )));
        };
        let silent = |_| HomeserverError::Unreachable("--homeserver-url is silent".into());
        let asked = tokio::time::timeout(HOMESERVER_PATIENCE, self.ask_homeserver(&held));
        let activity = self.activity();
        let (troubles, at_homeserver) = tokio::join!(activity.troubles_of(device), asked);
        let troubles = troubles.ok();
        let last = |kind| {
            let events = troubles.iter().flat_map(|it| &it.events);
            events.filter(|it| it.kind == kind).map(|it| it.at_ms).max()
        };
        Ok(Inspection {
            held,
            history: record.history()?,
            key_state: key.map(|key| record.state_of_key(key)).transpose()?,
            missed_ms: last(EventKind::Miss),
            drained_ms: last(EventKind::Drained),
            conflict_ms: last(EventKind::Conflict),
            has_all_replicas: troubles.as_ref().is_some_and(|it| it.left_out == 0),
            at_homeserver: at_homeserver.map_err(silent).map_err(Error::from).flatten(),
        })
    }

    async fn ask_homeserver(
        &self,
        ListedDevice { device, device_keys, .. }: &ListedDevice,
    ) -> Result<AtHomeserver> {
        let unset = || Error::NotFound("--homeserver-url is not set".into());
        let homeserver = self.sync.homeserver.as_deref().ok_or_else(unset)?;
        if self.registration().ownership(device.user_id()) != Ownership::Exclusive {
            return Err(Error::OutsideNamespace(device.user_id().into()));
        }
        let counts = match homeserver.upload(device, None, NO_KEYS.into()).await {
            Err(error) if error.is_unknown_device() || error.is_unknown_user() => {
                return Ok(AtHomeserver::default());
            }
            counts => counts?,
        };
        let theirs = homeserver.device_keys(device, None).await?;
        let parse =
            |json: &Option<String>| DeviceKeys::parse(device, json.as_ref()?, self.limits()).ok();
        Ok(AtHomeserver {
            knows_device: true,
            has_device_keys: theirs.is_some(),
            has_same_identity: parse(device_keys)
                .zip(parse(&theirs))
                .is_some_and(|(a, b)| a.has_identity_of(&b)),
            one_time_keys: counts
                .one_time_keys
                .iter()
                .fold(0, |sum, (_, it)| it.saturating_add(sum)),
        })
    }
}
