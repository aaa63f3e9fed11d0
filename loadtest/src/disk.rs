//! Keeps a store's files out of the page cache, and reads the counters of their block device.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

const INTERVAL: Duration = Duration::from_millis(500);
/// The unit of the kernel's counters, whatever the device's own.
const SECTOR_BYTES: u64 = 512;

/// What a block device did, for every process. A process's own counts are several times too high.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DiskUse {
    /// Reads that it completed.
    pub reads: u64,
    /// Their size.
    pub read_bytes: u64,
    /// The size of its writes.
    pub written_bytes: u64,
}

impl DiskUse {
    /// Since boot, of the device that holds `folder`.
    pub fn so_far(folder: &Path) -> Result<Self> {
        let device = fs::metadata(folder)?.dev() as rustix::fs::Dev;
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let text = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat"))
            .with_context(|| format!("found no block device under {}", folder.display()))?;
        let fields: Vec<u64> = text.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let [reads, _, read_sectors, _, _, _, written_sectors, ..] = fields[..] else {
            bail!("the block device has too few counters");
        };
        let [read_bytes, written_bytes] =
            [read_sectors, written_sectors].map(|it| it * SECTOR_BYTES);
        Ok(Self { reads, read_bytes, written_bytes })
    }

    /// What was added since an earlier reading.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            read_bytes: self.read_bytes - earlier.read_bytes,
            written_bytes: self.written_bytes - earlier.written_bytes,
        }
    }
}

/// Drops a folder's files from the page cache twice a second, until it is stopped or dropped.
/// That needs no privilege, and changes no file. Pages that a process has mapped stay.
pub struct Evictor {
    alive: mpsc::Sender<()>,
    thread: thread::JoinHandle<io::Result<()>>,
}

impl Evictor {
    /// Returns once the files have been dropped for the first time.
    pub fn start(folder: &Path) -> Result<Self> {
        let context = || format!("can't drop {} from the page cache", folder.display());
        let (folder, (alive, ended)) =
            (folder.canonicalize().with_context(context)?, mpsc::channel());
        evict(&folder).with_context(context)?;
        let thread = thread::spawn(move || {
            while ended.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                evict(&folder)?;
            }
            Ok(())
        });
        Ok(Self { alive, thread })
    }

    /// Fails if it gave up meanwhile, since the figures are then not cold ones.
    pub fn stop(self) -> Result<()> {
        drop(self.alive);
        let Ok(outcome) = self.thread.join() else { bail!("the evictor panicked") };
        outcome.context("the store's files were not kept out of the page cache")
    }
}

fn evict(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let outcome = entry.and_then(|entry| match entry.file_type()? {
            kind if kind.is_dir() => evict(&entry.path()),
            kind if kind.is_file() => drop_pages(&File::open(entry.path())?),
            _ => Ok(()),
        });
        // A store removes files as it goes.
        outcome.or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })?;
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn drop_pages(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?)
}

#[cfg(not(target_os = "linux"))]
fn drop_pages(_: &File) -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "that needs Linux"))
}
