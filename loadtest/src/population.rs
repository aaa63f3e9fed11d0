//! The users and devices of a run. Devices are numbered from 0, and each has its own user.

use std::{fmt::Write, ops::Range};

use prefetch_index::prefetch_index;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

const NUMBER_DIGITS: usize = 8;
const DEVICE_ID_LETTERS: usize = 10;
/// Devices that have a name and are never loaded, numbered after the others.
pub const STRANGERS: u32 = 100;
pub const MAX_DEVICES: u32 = 10_u32.pow(NUMBER_DIGITS as u32) - STRANGERS;

/// A user ID and a device ID. Neither needs escaping in JSON.
pub type DeviceName<'a> = (&'a str, &'a str);

/// Names don't depend on the seed: a later run replaces the keys of an earlier one's devices.
pub struct Population {
    pub devices: u32,
    pub keys_per_device: u32,
    /// Each device's user ID and device ID, back to back. All are equally long.
    names: String,
    user_id_bytes: usize,
    number_offset: usize,
}

impl Population {
    pub fn new(user_prefix: &str, server_name: &str, devices: u32, keys_per_device: u32) -> Self {
        let number_offset = "@".len() + user_prefix.len();
        let user_id_bytes = number_offset + NUMBER_DIGITS + ":".len() + server_name.len();
        let mut names = String::with_capacity(
            (devices + STRANGERS) as usize * (user_id_bytes + DEVICE_ID_LETTERS),
        );
        let mut letters = Xoshiro256PlusPlus::seed_from_u64(0);
        for device in 0..devices + STRANGERS {
            // Writing to a string can't fail.
            let _ = write!(names, "@{user_prefix}{device:0NUMBER_DIGITS$}:{server_name}");
            names.extend((0..DEVICE_ID_LETTERS).map(|_| letters.random_range('A'..='Z')));
        }
        Self { devices, keys_per_device, names, user_id_bytes, number_offset }
    }

    pub fn total_keys(&self) -> u64 {
        u64::from(self.devices) * u64::from(self.keys_per_device)
    }

    pub fn name(&self, device: u32) -> DeviceName<'_> {
        self.names[self.span(device)].split_at(self.user_id_bytes)
    }

    /// Starts to fetch the names into the CPU's cache, so that they share one wait.
    pub fn prefetch(&self, devices: &[u32]) {
        for span in devices.iter().map(|device| self.span(*device)) {
            prefetch_index(self.names.as_bytes(), span.start);
            prefetch_index(self.names.as_bytes(), span.end - 1);
        }
    }

    /// Where a device stands in `names`.
    fn span(&self, device: u32) -> Range<usize> {
        let stride = self.user_id_bytes + DEVICE_ID_LETTERS;
        let start = device as usize * stride;
        start..start + stride
    }

    /// The number of the device with this name, if it is one of ours.
    pub fn find(&self, name: DeviceName) -> Option<u32> {
        let digits = name.0.get(self.number_offset..self.number_offset + NUMBER_DIGITS)?;
        digits.parse().ok().filter(|&device| device < self.devices && self.name(device) == name)
    }
}

/// The user ID and device ID of each of the first devices that a run loads.
pub fn device_names(user_prefix: &str, server_name: &str, devices: u32) -> Vec<(String, String)> {
    let population = Population::new(user_prefix, server_name, devices, 0);
    let names = (0..devices).map(|device| population.name(device));
    names.map(|(user_id, device_id)| (user_id.into(), device_id.into())).collect()
}
