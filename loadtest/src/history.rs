//! Writes what a run saw, a line of JSON for each event, and has such files checked.

use std::{
    cell::{Cell, RefCell},
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use keywell_history::{Checker, Event, Findings};

/// Does nothing without `--history`.
pub struct Recorder {
    file: Option<RefCell<io::Result<BufWriter<File>>>>,
    claims: Cell<u64>,
}

impl Recorder {
    pub fn new(path: Option<&Path>) -> Result<Self> {
        let create = |path: &Path| {
            File::create(path).with_context(|| format!("can't write {}", path.display()))
        };
        let file = path.map(create).transpose()?;
        Ok(Self {
            file: file.map(|file| RefCell::new(Ok(BufWriter::new(file)))),
            claims: Cell::new(0),
        })
    }

    pub fn record(&self, event: &Event) {
        let Some(mut file) = self.file.as_ref().map(RefCell::borrow_mut) else { return };
        if let Ok(out) = &mut *file
            && let Err(error) = serde_json::to_writer(&mut *out, event)
                .map_err(Into::into)
                .and_then(|()| writeln!(out))
        {
            *file = Err(error);
        }
    }

    /// Returns the ID that the request's claims share.
    pub fn begin_claim(&self, devices: impl Iterator<Item = u32>) -> u64 {
        let id = self.claims.replace(self.claims.get() + 1);
        if self.file.is_some() {
            devices.for_each(|device| self.record(&Event::Claim { id, device }));
        }
        id
    }

    pub fn finish(&self, has_bridge: bool) -> Result<()> {
        self.record(&Event::End { has_bridge });
        let Some(file) = &self.file else { return Ok(()) };
        let file = file.replace(Err(io::ErrorKind::BrokenPipe.into()));
        file.and_then(|mut file| file.flush()).context("can't write --history")
    }
}

/// Checks the history that these files make, one after the other.
pub fn check_history(paths: &[PathBuf]) -> Result<Findings> {
    let mut checker = Checker::default();
    for path in paths {
        let unreadable = || format!("can't read {}", path.display());
        for (line, number) in
            BufReader::new(File::open(path).with_context(unreadable)?).lines().zip(1..)
        {
            let event = serde_json::from_str(&line.with_context(unreadable)?);
            checker.see(
                &event
                    .with_context(|| format!("line {number} of {} is no event", path.display()))?,
            );
        }
    }
    Ok(checker.finish())
}
