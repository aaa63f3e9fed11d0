//! The machine that the generator runs on.

use std::{env::consts, fmt, num::NonZero, thread};

use serde::{Deserialize, Serialize};
use sysinfo::{CpuRefreshKind, System};

use super::UNKNOWN;

const GIB: f64 = (1u64 << 30) as f64;

/// The generator's machine, which is the server's too only if they share one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Machine {
    /// The logical cores that the generator may use, or 0 if unknown.
    pub cores: usize,
    /// The processor's model.
    pub cpu: String,
    /// All of its memory, or 0 if unknown.
    pub memory_bytes: u64,
    /// The operating system and its version.
    pub os: String,
}

impl Machine {
    pub(super) fn this_one() -> Self {
        let system = System::new().ok().map(|mut system| {
            system.refresh_memory();
            system.refresh_cpu_list(CpuRefreshKind::nothing());
            system
        });
        let cpu = system.as_ref().and_then(|system| Some(system.cpus().first()?.brand().trim()));
        Self {
            cores: thread::available_parallelism().map_or(0, NonZero::get),
            cpu: cpu.filter(|model| !model.is_empty()).unwrap_or(UNKNOWN).into(),
            memory_bytes: system.as_ref().map_or(0, System::total_memory),
            os: System::long_os_version().unwrap_or_else(|_| consts::OS.into()),
        }
    }

    /// Memory need only be close: what the kernel keeps for itself varies from boot to boot.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        (self.cores, &self.cpu, &self.os) == (other.cores, &other.cpu, &other.os)
            && self.memory_bytes.abs_diff(other.memory_bytes) <= self.memory_bytes / 20
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { cores, cpu, memory_bytes, os } = self;
        write!(out, "{cores} x {cpu}, {:.1} GiB, {os}", *memory_bytes as f64 / GIB)
    }
}
