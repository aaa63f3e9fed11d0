//! Keeps older settings from starting an empty store where one was moved away and then deleted.
//! That store would not know which keys are spent.

use std::{fs::File, io::Write, path::Path};

use anyhow::{Context, bail};

const NOTE: &str = "moved-to";

pub fn leave_note(data_dir: &Path, target: &str) -> anyhow::Result<()> {
    let write = || {
        let mut file = File::create(data_dir.join(NOTE))?;
        writeln!(file, "{target}")?;
        file.sync_all()?;
        File::open(data_dir)?.sync_all()
    };
    write().with_context(|| format!("can't write to {}", data_dir.display()))
}

/// Call it before making a new store in `data_dir`.
pub fn check(data_dir: &Path) -> anyhow::Result<()> {
    let Ok(target) = std::fs::read_to_string(data_dir.join(NOTE)) else { return Ok(()) };
    bail!(
        "the store in {} was moved to {}: set --scylla-nodes and --scylla-keyspace to that",
        data_dir.display(),
        target.trim()
    )
}
