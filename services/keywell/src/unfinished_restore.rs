//! Keeps `serve` from starting an empty store where a restore was cut short.

use std::{fs, io, path::Path};

use anyhow::ensure;

/// The folder in which a restore does its work. A signal or a kill leaves it behind.
const FOLDER: &str = "restoring";

/// Call it before making a new store in `data_dir`.
pub fn check(data_dir: &Path) -> anyhow::Result<()> {
    let folder = data_dir.join(FOLDER);
    ensure!(
        !folder.exists(),
        "a restore into {} has not finished: run `keywell restore` again. To start with an empty \
         store instead, delete {}",
        data_dir.display(),
        folder.display()
    );
    Ok(())
}

/// Makes that folder, or empties it.
pub fn begin(data_dir: &Path) -> io::Result<std::path::PathBuf> {
    let folder = data_dir.join(FOLDER);
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir(&folder).map(|()| folder)
}
