//! Tells the operator of devices whose uploads conflict. Such a device repeats its upload for ever.

use std::time::Duration;

use keywell_domain::DeviceRef;
use parking_lot::Mutex;
use tokio::time::Instant;

const INTERVAL: Duration = Duration::from_secs(60);
const DEVICES_AN_INTERVAL: usize = 20;

/// The devices that were named lately. One that is stuck can't keep the others out of the log.
#[derive(Default)]
pub struct ConflictLog(Mutex<Vec<(DeviceRef, Instant)>>);

impl ConflictLog {
    pub fn warn(&self, device: &DeviceRef, key_id: &str) {
        if self.is_due(device, Instant::now()) {
            let (user_id, device_id) = device.ids();
            tracing::warn!(
                ?user_id,
                ?device_id,
                ?key_id,
                "a device uploads a held key ID with another value, so it has probably lost its \
                 keys: drop the stored ones with `keywell device reset USER DEVICE`"
            );
        }
    }

    fn is_due(&self, device: &DeviceRef, now: Instant) -> bool {
        let mut named = self.0.lock();
        named.retain(|(_, at)| now.duration_since(*at) < INTERVAL);
        let is_due = named.len() < DEVICES_AN_INTERVAL && named.iter().all(|(it, _)| it != device);
        named.extend(is_due.then(|| (device.clone(), now)));
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_names_a_few_devices_once_each() {
        let (log, start) = (ConflictLog::default(), Instant::now());
        let named = |devices: usize, now| {
            let devices = (0..devices).map(|it| DeviceRef::stored("@u:hs", &it.to_string()));
            devices.filter(|device| log.is_due(device, now)).count()
        };
        assert_eq!([named(1, start), named(1, start + INTERVAL / 2)], [1, 0]);
        assert_eq!(named(1000, start + INTERVAL / 2), DEVICES_AN_INTERVAL - 1);
        assert_eq!(named(1000, start + INTERVAL), 1);
    }
}
