//! The bookmark, in a file that is never synced.

use std::{fs::File, io::Read, os::unix::fs::FileExt, path::Path};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Bookmark, Context, Result};

/// A sector: a checksum, the bookmark and zeros.
const FILE_BYTES: usize = 512;
const CHECKSUM_BYTES: usize = 8;

pub struct BookmarkFile {
    file: File,
    current: Mutex<Option<Bookmark>>,
}

impl BookmarkFile {
    /// A damaged one counts as forgotten.
    pub fn open(folder: &Path) -> Result<Self> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).truncate(false);
        let mut file =
            file.open(folder.join("bookmark")).context("can't open the file `bookmark`")?;
        let mut bytes = [0; FILE_BYTES];
        let is_read = file.read_exact(&mut bytes).is_ok();
        let (checksum, rest) = bytes.split_at(CHECKSUM_BYTES);
        let is_whole = is_read && checksum == xxh3_64(rest).to_le_bytes();
        Ok(Self { file, current: Mutex::new(Bookmark::decode(rest).ok().filter(|_| is_whole)) })
    }

    pub fn read(&self) -> Option<Bookmark> {
        self.current.lock().clone()
    }

    /// It only reaches the page cache, so it is quicker than a hop to a blocking thread.
    pub fn write(&self, bookmark: &Bookmark) -> Result<()> {
        let mut current = self.current.lock();
        if current.as_ref().is_some_and(|current| current.order >= bookmark.order) {
            return Ok(());
        }
        let mut rest = bookmark.encode();
        rest.resize(FILE_BYTES - CHECKSUM_BYTES, 0);
        let bytes = [&xxh3_64(&rest).to_le_bytes()[..], &rest].concat();
        self.file.write_all_at(&bytes, 0).context("can't write the file `bookmark`")?;
        *current = Some(bookmark.clone());
        Ok(())
    }
}
