//! The ranges of names in which damage may have taken registers that nothing else names.
//!
//! There a register that is missing reads as damaged, until an operator accepts the loss. Taken
//! for one that was never written, a queue would be empty and a user would get a second account key.

use std::{
    fs,
    io::{self, Write},
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use lsm_tree::UserKey;

use super::files::replace_file;
use crate::LostRegisters;

/// The ranges wait here while the tables are closed.
pub fn draft_path(tables_folder: &Path) -> PathBuf {
    tables_folder.with_file_name("lost-registers")
}

pub fn read_draft(tables_folder: &Path) -> io::Result<LostRegisters> {
    match fs::read(draft_path(tables_folder)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(LostRegisters::default()),
        bytes => Ok(LostRegisters::decode(&bytes?)),
    }
}

pub fn note(tables_folder: &Path, gap: &RangeInclusive<UserKey>) -> io::Result<()> {
    let mut lost = read_draft(tables_folder)?;
    lost.0.insert([gap.start(), gap.end()].map(|name| String::from_utf8_lossy(name).into()));
    replace_file(&draft_path(tables_folder), |file| file.write_all(&lost.encode())).map(drop)
}
