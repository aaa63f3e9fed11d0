//! Takes the one-time keys that the homeserver holds of a device, by claiming them there.
//!
//! They are stored only after the last claim, so a crash burns them and repeats none.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use keywell_domain::{
    Algorithm, Counts, DeviceKeys, DeviceRef, Head, Key, KeySet, Limits, Plain, Verifier,
};
use keywell_registration::{Ownership, Token};
use keywell_store::now_ms;
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::{Stage, client::NO_KEYS};
use crate::{
    Error, Homeserver, HomeserverError, HomeserverSync, Result,
    executor::{Answer, Operation},
};

/// Synapse gives no more of one algorithm in a claim.
const KEYS_A_CLAIM: u32 = 5;
/// Of one algorithm. It bounds the claims, whatever count the homeserver gives.
const MOST_KEYS: u32 = 2000;
const DEVICES_A_CLAIM: usize = 100;
const PROBES_AT_ONCE: usize = 32;
/// For callers that go on without the homeserver, which then don't ask it for a while.
const BRIEF_PATIENCE: Duration = Duration::from_secs(3);
const REST: Duration = Duration::from_secs(5);

pub struct Probes {
    turns: Semaphore,
    last_outage: Mutex<Option<(Instant, Error)>>,
}

impl Default for Probes {
    fn default() -> Self {
        Self { turns: Semaphore::new(PROBES_AT_ONCE), last_outage: Mutex::default() }
    }
}

/// One device's takeover.
pub struct Takeover {
    device: DeviceRef,
    token: Option<Token>,
    taken: KeySet,
    /// What the homeserver still has.
    left: Vec<(Algorithm, u32)>,
    failure: Option<Error>,
}

impl Takeover {
    pub fn of(device: DeviceRef, token: Option<Token>, device_keys: Option<DeviceKeys>) -> Self {
        let taken = KeySet { device_keys, ..KeySet::default() };
        Self { device, token, taken, left: Vec::new(), failure: None }
    }

    /// Never more than it has: it would ask keywell for the rest.
    fn wanted(&self) -> Vec<Algorithm> {
        let wanted = self
            .left
            .iter()
            .map(|(name, left)| vec![name.clone(); *left.min(&KEYS_A_CLAIM) as usize]);
        wanted.flatten().collect()
    }

    fn note_claimed<'a>(
        &mut self,
        claimed: impl Iterator<Item = (&'a str, &'a str)>,
        limits: &Limits,
    ) {
        let mut algorithms = Vec::new();
        for (id, json) in claimed {
            let is_fallback =
                serde_json::from_str(json).is_ok_and(|Plain(key)| key["fallback"] == true);
            let keys = if is_fallback {
                &mut self.taken.fallback_keys
            } else {
                &mut self.taken.one_time_keys
            };
            // One that keywell would have refused is burnt.
            let key = Key::parse(&self.device, id, json, limits).ok();
            keys.extend(key.filter(|key| !is_fallback || !keys.contains(key)));
            algorithms.extend(id.split(':').next().filter(|_| !is_fallback));
        }
        self.left.retain_mut(|(algorithm, left)| {
            let count = algorithms.iter().filter(|name| **name == algorithm.as_str()).count();
            *left = left.saturating_sub(count as u32);
            count > 0 && *left > 0
        });
    }

    /// A homeserver keeps a device's keys when its identity changes.
    fn drop_forged_keys(&mut self) {
        let key = self.taken.device_keys.as_ref().and_then(|keys| keys.signing_key().ok());
        let verifier = key.and_then(|key| Verifier::new(&self.device, &key).ok());
        let is_genuine = |key: &Key| {
            !key.algorithm().is_signed_curve25519()
                || verifier.as_ref().is_some_and(|it| it.check_key(key).is_ok())
        };
        self.taken.one_time_keys.retain(is_genuine);
        self.taken.fallback_keys.retain(is_genuine);
    }
}

impl HomeserverSync {
    /// For a device that is about to upload. `is_brief` if the upload can do without.
    pub(crate) async fn take_over_one(
        &self,
        device: &DeviceRef,
        token: Option<&Token>,
        is_brief: bool,
    ) -> Result<()> {
        let takeover = Takeover::of(device.clone(), token.cloned(), None);
        self.take_over(vec![takeover], is_brief).await.swap_remove(0).map(drop)
    }

    /// Empties the homeserver of those devices that may have keys on both sides, if it answers. Says
    /// whether there were any.
    pub(crate) async fn mend<'a>(
        &self,
        heads: impl Iterator<Item = (&'a DeviceRef, &'a Head)>,
    ) -> bool {
        let split = heads.filter(|(device, head)| self.is_split(device, head));
        let split =
            Vec::from_iter(split.map(|(device, _)| Takeover::of(device.clone(), None, None)));
        if split.is_empty() || self.outage_of_late().is_some() {
            return false;
        }
        let results = self.take_over(split, true).await;
        results.iter().for_each(|result| self.note_outage(result));
        results.iter().any(Result::is_ok)
    }

    pub(crate) async fn mended_heads(&self, devices: &[DeviceRef]) -> Vec<Result<Option<Head>>> {
        let heads = self.executor.heads(devices).await;
        let known = devices
            .iter()
            .zip(&heads)
            .filter_map(|(device, head)| Some((device, head.as_ref().ok()?.as_ref()?)));
        if self.mend(known).await { self.executor.heads(devices).await } else { heads }
    }

    /// Fails if the device may have keys on both sides, and the homeserver doesn't answer.
    pub(crate) async fn mend_now(&self, device: &DeviceRef) -> Result<()> {
        if self.homeserver.is_some()
            && let Ok(Some(head)) =
                self.mended_heads(std::slice::from_ref(device)).await.swap_remove(0)
            && self.awaits_mending(device, &head)
        {
            let problem =
                "The homeserver may hold older keys of this device, and doesn't answer: try again";
            return Err(Error::Unavailable(problem.into()));
        }
        Ok(())
    }

    /// After [`Self::mend`]: whether it is still to be done, once the homeserver answers.
    fn awaits_mending(&self, device: &DeviceRef, head: &Head) -> bool {
        self.is_split(device, head) && self.probes.last_outage.lock().is_some()
    }

    /// Whether the device's count must wait for that, since it would start a refill.
    pub(crate) fn is_withheld(&self, device: &DeviceRef, head: &Head) -> bool {
        let is_low =
            |counts: Counts| counts.signed_curve25519() < self.executor.settings.low_key_threshold;
        self.awaits_mending(device, head)
            && self.executor.counts_of(head).ok().flatten().is_some_and(is_low)
    }

    fn is_split(&self, device: &DeviceRef, head: &Head) -> bool {
        self.homeserver.is_some()
            && head.homeserver_has_device_keys()
            && !head.is_taken_over(self.executor.epoch.own)
            && self.stage() == Stage::Holding
            && self.executor.registration.ownership(device.user_id()) == Ownership::Exclusive
    }

    fn outage_of_late(&self) -> Option<Error> {
        let mut outage = self.probes.last_outage.lock();
        outage.take_if(|(since, _)| since.elapsed() >= REST);
        outage.as_ref().map(|(_, error)| error.clone())
    }

    fn note_outage<T>(&self, result: &Result<T>) {
        if let Some(error) = result.as_ref().err().filter(|error| error.is_temporary()) {
            self.probes.last_outage.lock().get_or_insert_with(|| (Instant::now(), error.clone()));
        }
    }

    /// How many keys each device kept. In a task, so that a caller who hangs up burns none.
    pub(super) async fn take_over(
        &self,
        mut all: Vec<Takeover>,
        is_brief: bool,
    ) -> Vec<Result<u32>> {
        let (sync, count) = (self.clone(), all.len());
        let task = self.executor.tasks.spawn(async move {
            let mut kept = Vec::new();
            while !all.is_empty() {
                let some = all.drain(..all.len().min(DEVICES_A_CLAIM)).collect();
                kept.extend(sync.take_over_some(some, is_brief).await?);
            }
            Ok(kept)
        });
        task.await.unwrap_or(Err(Error::TimedOut)).unwrap_or_else(|error| vec![Err(error); count])
    }

    async fn take_over_some(&self, all: Vec<Takeover>, is_brief: bool) -> Result<Vec<Result<u32>>> {
        let homeserver = self.required_homeserver()?;
        let probes = all.into_iter().map(|mut takeover| async move {
            takeover.failure = self.probe(homeserver, &mut takeover, is_brief).await.err();
            takeover
        });
        let mut all: Vec<_> =
            stream::iter(Vec::from_iter(probes)).buffered(PROBES_AT_ONCE).collect().await;
        self.claim_all(homeserver, &mut all).await;
        if self.executor.settings.verify_signatures
            && all.iter().any(|it| !it.taken.one_time_keys.is_empty())
        {
            let check = move || {
                all.iter_mut().for_each(Takeover::drop_forged_keys);
                all
            };
            all = tokio::task::spawn_blocking(check).await.map_err(|_| Error::TimedOut)?;
        }
        let mut results =
            Vec::from_iter(all.iter().map(|it| it.failure.clone().map_or(Ok(0), Err)));
        let (mut places, mut devices, mut operations) = (Vec::new(), Vec::new(), Vec::new());
        for (place, Takeover { device, taken, failure, .. }) in all.into_iter().enumerate() {
            if failure.is_none() || !taken.one_time_keys.is_empty() {
                places.push(place);
                devices.push(device);
                operations.push(Operation::TakeOver {
                    taken: taken.into(),
                    is_all: failure.is_none(),
                    at_ms: now_ms(),
                });
            }
        }
        for (place, answer) in
            places.into_iter().zip(self.executor.run_unshed(&devices, operations.into_iter()).await)
        {
            results[place] = results[place].clone().and(answer).map(|answer| match answer {
                Answer::TakenOver(kept) => kept,
                _ => unreachable!("a takeover is answered with a count"),
            });
        }
        Ok(results)
    }

    /// Finds out what the homeserver has of a device. It changes nothing.
    async fn probe(
        &self,
        homeserver: &dyn Homeserver,
        takeover: &mut Takeover,
        is_brief: bool,
    ) -> Result<()> {
        let (device, token) = (&takeover.device, takeover.token.as_ref());
        let _turn = self.probes.turns.acquire().await;
        let counts = async {
            match homeserver.upload(device, token, NO_KEYS.into()).await {
                Err(error) if error.is_unknown_device() || error.is_unknown_user() => {
                    Ok(Counts::default())
                }
                counts => Ok(counts?),
            }
        };
        let counts = if is_brief { self.briefly(counts).await? } else { counts.await? };
        let held = counts
            .one_time_keys
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .take(Limits::ALGORITHMS);
        let left = Vec::from_iter(held.map(|(algorithm, count)| (algorithm, count.min(MOST_KEYS))));
        if !left.is_empty() {
            self.executor.store.check_room(0)?;
            if takeover.taken.device_keys.is_none()
                && let Some(json) = homeserver.device_keys(device, token).await?
            {
                takeover.taken.device_keys =
                    DeviceKeys::parse(device, &json, &self.executor.settings.limits).ok();
            }
        }
        takeover.left = left;
        Ok(())
    }

    pub(super) async fn briefly(
        &self,
        call: impl Future<Output = Result<Counts>>,
    ) -> Result<Counts> {
        self.outage_of_late().map_or(Ok(()), Err)?;
        let silence =
            |_| Err(HomeserverError::Unreachable("--homeserver-url is silent".into()).into());
        let result = timeout(BRIEF_PATIENCE, call).await.unwrap_or_else(silence);
        self.note_outage(&result);
        result
    }

    async fn claim_all(&self, homeserver: &dyn Homeserver, all: &mut [Takeover]) {
        loop {
            let open = Vec::from_iter(all.iter_mut().filter(|it| !it.left.is_empty()));
            let wanted = Vec::from_iter(open.iter().map(|it| (&it.device, it.wanted())));
            if wanted.is_empty() {
                return;
            }
            let claimed = match homeserver.claim(&wanted).await {
                Ok(claimed) => claimed,
                Err(error) => {
                    return open.into_iter().for_each(|it| it.failure = Some(error.clone().into()));
                }
            };
            for takeover in open {
                let (user_id, device_id) = takeover.device.ids();
                let keys = claimed.get(user_id).and_then(|devices| devices.get(device_id));
                let keys = keys.into_iter().flatten().map(|(id, json)| (id.as_str(), json.get()));
                takeover.note_claimed(keys, &self.executor.settings.limits);
            }
        }
    }
}
