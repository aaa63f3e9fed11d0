//! Claims, from the request to its answer.

use indexmap::IndexMap;
use keywell_domain::{Claim, Claimed, DeviceRef, IssuedKey, Rejection, largest_answer_bytes};
use tokio::time::Instant;

use crate::{
    EventKind, KeyService, Result,
    executor::{Answer, Operation, Share, too_large},
};

impl KeyService {
    /// Sheds a request for about this many devices now, if it would be shed once it is parsed.
    pub fn check_room(&self, devices: usize) -> Result<()> {
        let place = self.executor.place_in_queue(devices).map(drop);
        place.inspect_err(|_| self.executor.telemetry.count_shed_claims(devices.max(1) as u64))
    }

    /// Whether any request is being worked on.
    pub fn is_busy(&self) -> bool {
        self.executor.has_pending_operations()
    }

    pub fn check_batch_size(&self, devices: usize) -> Result<(), Rejection> {
        let limit = self.limits().claim_devices;
        if devices <= limit {
            return Ok(());
        }
        Err(Rejection::TooLarge(format!(
            "The request names more than {limit} devices (--max-claim-devices)"
        )))
    }

    /// Runs `claims[i]` on `devices[i]`. Fails as a whole only before it spends a key, or if every
    /// device fails: keys that were spent for the others would be lost otherwise.
    pub async fn claim(
        &self,
        devices: &[DeviceRef],
        claims: Vec<Claim>,
    ) -> Result<Vec<Result<Claimed>>> {
        assert_eq!(devices.len(), claims.len(), "one claim for each device");
        let started = std::time::Instant::now();
        let deadline = Instant::now() + self.executor.settings.request_timeout;
        self.check_answer_size(devices, &claims).await?;
        let shares = Share::all_of(self.limits().claim_answer_bytes);
        let claims = claims.into_iter().zip(shares);
        let claims = claims.map(|(claim, share)| Operation::Claim(claim, share));
        let admission = self.executor.admit(devices.len()).await;
        let answers = self.executor.run_admitted(admission, deadline, devices, claims).await;
        let mut drained = 0;
        let claimed = answers.into_iter().zip(devices).map(|(answer, device)| match answer? {
            Answer::Claimed(keys, left) => {
                if left == 0 || self.executor.tracer.is_on() {
                    drained +=
                        u64::from(self.note_claim(device, &keys, left) == EventKind::Drained);
                }
                Ok(keys)
            }
            Answer::Keyless => {
                self.note_claim(device, &[], 0);
                self.sync.suspect_keyless(device);
                Ok(Claimed::new())
            }
            _ => unreachable!("a claim is answered with keys"),
        });
        let claimed: Vec<Result<Claimed>> = claimed.collect();
        claimed.iter().flatten().flatten().for_each(|issued| issued.key.prefetch());
        self.executor.telemetry.count_claims(&claimed, drained);
        self.executor.telemetry.claim_seconds.record(started.elapsed());
        match claimed.first() {
            Some(Err(error)) if claimed.iter().all(Result::is_err) => Err(error.clone()),
            _ => Ok(claimed),
        }
    }

    fn note_claim(&self, device: &DeviceRef, keys: &[IssuedKey], left: u32) -> EventKind {
        let mut spent = keys.iter().filter(|it| !it.is_fallback);
        let kind = match left {
            _ if spent.clone().count() == 0 => EventKind::Miss,
            0 if spent.any(|it| it.key.algorithm().is_signed_curve25519()) => EventKind::Drained,
            _ => EventKind::Claim,
        };
        self.executor.note(device, kind, || {
            let name = |it: &IssuedKey| {
                format!("{}{}", if it.is_fallback { "the fallback key " } else { "" }, it.key.id())
            };
            match keys {
                [] => "no key was given".into(),
                _ => format!(
                    "{left} left after {}",
                    Vec::from_iter(keys.iter().map(name)).join(", ")
                ),
            }
        });
        kind
    }

    /// Refuses claims whose answer would be too large. A device that can't be read counts as empty.
    async fn check_answer_size(&self, devices: &[DeviceRef], claims: &[Claim]) -> Result<()> {
        let (limits, wanted) = (self.limits(), devices.iter().zip(claims));
        let largest =
            wanted.clone().map(|(device, claim)| largest_answer_bytes(device, claim, limits));
        if largest.sum::<usize>() <= limits.claim_answer_bytes {
            return Ok(());
        }
        // A device that is named twice has its keys only once.
        let mut by_device = IndexMap::<_, Vec<_>, foldhash::fast::RandomState>::default();
        for (device, claim) in wanted {
            by_device.entry(device.clone()).or_default().push(claim.clone());
        }
        let (devices, claims): (Vec<_>, Vec<_>) = by_device.into_iter().unzip();
        let admission = self.executor.admit(devices.len()).await;
        // One slow device must leave the others time to be claimed from.
        let deadline = Instant::now() + self.executor.settings.request_timeout / 3;
        let measures = claims.into_iter().map(Operation::Measure);
        let mut bytes = 0;
        for answer in self.executor.run_admitted(admission, deadline, &devices, measures).await {
            match answer {
                Ok(Answer::Measured(more)) => bytes += more,
                Err(error @ crate::Error::Overloaded) => {
                    self.executor.telemetry.count_shed_claims(devices.len() as u64);
                    return Err(error);
                }
                _ => {}
            }
        }
        if bytes > limits.claim_answer_bytes {
            return Err(too_large(limits).into());
        }
        Ok(())
    }
}
