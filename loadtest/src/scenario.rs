//! The kinds of work, and their usual sizes.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::Options;

/// A kind of work. Each starts by loading its devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scenario {
    /// Only the load
    BulkLoad,
    /// One device a request, until the keys run out
    Single,
    /// Many devices a request, until the keys run out
    RoomJoin,
    /// Every request for the same device, which is kept topped up
    HotDevice,
    /// Skewed small claims, some for unknown users, and top-ups when the count feed says so
    Steady,
    /// More devices than a cache holds, loaded in no order and claimed evenly
    Cold,
}

/// The options of a run, with every default filled in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The kind of work.
    pub scenario: Scenario,
    /// Replays the run on a fresh store.
    pub seed: u64,
    /// Devices loaded.
    pub devices: u32,
    /// Keys uploaded for each.
    pub keys_per_device: u32,
    /// The fewest and the most devices in a claim.
    pub batch: (u32, u32),
    /// Requests at once.
    pub in_flight: u32,
    /// Whether random bytes stood in for signatures.
    pub random_signatures: bool,
    /// Whether claimed keys were replaced.
    #[serde(default)]
    pub tops_up: bool,
    /// When claims stop.
    #[serde(skip)]
    pub duration: Option<Duration>,
}

impl Plan {
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let scenario = options.scenario;
        let (devices, keys_per_device, batch, in_flight) = match scenario {
            Scenario::BulkLoad | Scenario::Single => (2000, 50, (1, 1), 16),
            Scenario::RoomJoin => (10_000, 50, (100, 10_000), 16),
            Scenario::HotDevice => (1, 400, (1, 1), 64),
            Scenario::Steady => (2000, 50, (1, 20), 16),
            Scenario::Cold => (1_000_000, 50, (100, 100), 16),
        };
        ensure!(
            options.batch.is_none() || matches!(scenario, Scenario::RoomJoin | Scenario::Cold),
            "--batch is for room-join and cold"
        );
        ensure!(
            !options.top_up
                || matches!(scenario, Scenario::Single | Scenario::RoomJoin | Scenario::Cold),
            "--top-up is for single, room-join and cold"
        );
        let tops_up = options.top_up || matches!(scenario, Scenario::HotDevice | Scenario::Steady);
        let devices = options.devices.unwrap_or(devices);
        ensure!(scenario != Scenario::HotDevice || devices == 1, "hot-device has one device");
        let (fewest, most) = options.batch.unwrap_or(batch);
        let usual_seconds =
            if scenario == Scenario::Cold { Some(30) } else { tops_up.then_some(10) };
        let usual_seconds = usual_seconds.filter(|_| options.max_claims.is_none());
        Ok(Self {
            scenario,
            // 32 bits survive readers that hold JSON numbers as floats.
            seed: options.seed.unwrap_or_else(|| rand::random::<u32>().into()),
            devices,
            keys_per_device: options.keys_per_device.unwrap_or(keys_per_device),
            batch: (fewest.min(devices), most.min(devices)),
            in_flight: options.in_flight.unwrap_or(in_flight),
            random_signatures: options.random_signatures,
            tops_up,
            duration: options.duration.or(usual_seconds.map(Duration::from_secs)),
        })
    }

    pub(crate) fn is_cold(&self) -> bool {
        self.scenario == Scenario::Cold
    }

    /// Whether the count feed drives its top-ups.
    pub(crate) fn follows_counts(&self) -> bool {
        self.tops_up && self.scenario != Scenario::HotDevice
    }
}
