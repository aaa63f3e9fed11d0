//! Keeps `serve` from starting an empty store where one was moved away and then deleted, or where
//! a restore was cut short. That store would not know which keys are spent.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};

const MOVE_NOTE: &str = "moved-to";
/// Where a restore does its work. A signal or a kill leaves it behind.
const RESTORE_FOLDER: &str = "restoring";

/// Call it before making a new store in `data_dir`.
pub fn check(data_dir: &Path) -> anyhow::Result<()> {
    let (shown, folder) = (data_dir.display(), data_dir.join(RESTORE_FOLDER));
    if let Ok(target) = fs::read_to_string(data_dir.join(MOVE_NOTE)) {
        bail!(
            "the store in {shown} was moved to {}: set --scylla-nodes and --scylla-keyspace to that",
            target.trim()
        );
    }
    ensure!(
        !folder.exists(),
        "a restore into {shown} has not finished: run `keywell restore` again. To start with an \
         empty store instead, delete {}",
        folder.display()
    );
    Ok(())
}

pub fn note_move(data_dir: &Path, target: &str) -> anyhow::Result<()> {
    let write = || {
        let mut file = File::create(data_dir.join(MOVE_NOTE))?;
        writeln!(file, "{target}")?;
        file.sync_all()?;
        File::open(data_dir)?.sync_all()
    };
    write().with_context(|| format!("can't write to {}", data_dir.display()))
}

/// Makes the folder for its work, or empties it.
pub fn begin_restore(data_dir: &Path) -> io::Result<PathBuf> {
    let folder = data_dir.join(RESTORE_FOLDER);
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir(&folder).map(|()| folder)
}
