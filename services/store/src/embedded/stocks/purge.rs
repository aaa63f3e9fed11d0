//! Rids the stock files of erased users' IDs.
//!
//! A usual key is stored without its signer's ID. Only one that is kept as JSON has it, so only the
//! files with such keys are copied.

use std::{
    collections::BTreeSet, fs::File, io, os::unix::fs::FileExt, sync::atomic::Ordering::SeqCst,
};

use memchr::memmem;

use super::{
    Appender, WRITE_BYTES,
    collector::{closed_files, move_out},
};
use crate::{Context, Result, StoreError, embedded::state::State};

/// Such a key has both, and the end of a page can cut only one.
const SIGNS_OF_JSON: [&[u8]; 2] = [b"\"signatures\"", b"\"ed25519:"];

impl State {
    pub fn purge_stock_files(&self) -> Result<()> {
        let _alone = self.stocks.collecting.lock();
        self.stocks.appender().close_file().context("can't start a stock file")?;
        for (number, bytes) in closed_files(self)? {
            self.check_open()?;
            let file = self.stocks.files().0.get(&number).cloned();
            if !file.map_or(Ok(false), |it| has_json(&it)).context("can't read a stock file")? {
                continue;
            }
            self.space()?.check_room(bytes as usize / 3)?;
            let mut unreadable = BTreeSet::new();
            move_out(self, &[number].into(), &mut None, &mut unreadable)?;
            if !unreadable.is_empty() {
                return Err(StoreError::new(format_args!("can't copy stock file {number}")));
            }
            self.stocks.delete(number, bytes)?;
        }
        Ok(())
    }
}

impl Appender<'_> {
    fn close_file(&mut self) -> io::Result<()> {
        if self.end.position > 0 {
            self.start_file()?;
            self.file()?;
            self.stocks.closed_below.store(self.end.file, SeqCst);
        }
        Ok(())
    }
}

fn has_json(file: &File) -> io::Result<bool> {
    let (mut buffer, bytes) = (vec![0; WRITE_BYTES], file.metadata()?.len());
    for start in (0..bytes).step_by(WRITE_BYTES) {
        let part = &mut buffer[..WRITE_BYTES.min((bytes - start) as usize)];
        file.read_exact_at(part, start)?;
        if SIGNS_OF_JSON.iter().any(|sign| memmem::find(part, sign).is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}
