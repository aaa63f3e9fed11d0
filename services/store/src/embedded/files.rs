//! Small files that a crash must not leave half written.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

/// Durably puts a new file in the place of `path`, and returns it.
pub fn replace_file(
    path: &Path,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<File> {
    let draft = path.with_file_name("next.tmp");
    let mut file = File::create(&draft)?;
    fill(&mut file)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()?;
    Ok(file)
}
