//! The number of the last journal entry that was synced, in a file of its own.
//!
//! Without it, damage to the journal's end would pass for a write that a crash cut short. It is
//! never synced: it may only be too low, which is harmless.

use std::{fs::File, os::unix::fs::FileExt, path::Path};

use xxhash_rust::xxh3::xxh3_64;

use crate::{Context, Result};

const FORMAT_VERSION: u8 = 1;

pub struct Synced(File);

impl Synced {
    pub fn open(folder: &Path) -> Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(folder.join("synced"));
        file.map(Self).context("can't open the journal's file `synced`")
    }

    /// 0 if it says nothing that can be trusted.
    pub fn read(&self) -> u64 {
        let mut bytes = [0; 17];
        self.0.read_exact_at(&mut bytes, 0).ok();
        let sequence = u64::from_le_bytes(std::array::from_fn(|index| bytes[1 + index]));
        if bytes == encode(sequence) { sequence } else { 0 }
    }

    pub fn write(&self, sequence: u64) {
        self.0.write_all_at(&encode(sequence), 0).ok();
    }
}

fn encode(sequence: u64) -> [u8; 17] {
    let mut bytes = [FORMAT_VERSION; 17];
    bytes[1..9].copy_from_slice(&sequence.to_le_bytes());
    let checksum = xxh3_64(&bytes[..9]);
    bytes[9..].copy_from_slice(&checksum.to_le_bytes());
    bytes
}
