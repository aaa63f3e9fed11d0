//! The journal's segment files, with one `fdatasync` a frame.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::{
    files::replace_file,
    framing::{self, SEGMENT_HEADER_BYTES},
};
use crate::{Context, Result, StoreError};

pub const MAX_SEGMENT_BYTES: usize = 32 << 20;
/// A sync that needn't grow the file skips the file system's own journal, and takes about half
/// as long. So small frames land on zeros that were written ahead.
const ZEROS_AHEAD_BYTES: std::ops::RangeInclusive<usize> = 256 << 10..=2 << 20;
const FRAMES_AHEAD: usize = 48;
const SMALL_FRAME_BYTES: usize = 128 << 10;

/// The segment that is being appended to. Its file is named after its first frame.
pub struct Segment {
    file: File,
    salt: u64,
    end: u64,
    file_bytes: u64,
}

impl Segment {
    /// Frames from `first` on in older segments are void once this exists.
    pub fn create(folder: &Path, first: u64) -> io::Result<Self> {
        let salt: u64 = rand::random();
        let header = framing::header(salt);
        // Renamed into place, so that a bad header always means damage and never a crash.
        let path = folder.join(format!("{first:020}.log"));
        let file = replace_file(&path, |file| file.write_all(&header))?;
        let end = header.len() as u64;
        Ok(Self { file, salt, end, file_bytes: end })
    }

    /// Durably appends `frame`, whose header is left for this to fill. A load gets no zeros ahead,
    /// which would write each of its keys once more.
    pub fn append(&mut self, sequence: u64, frame: &mut Vec<u8>, is_load: bool) -> io::Result<()> {
        let length = frame.len();
        framing::seal(frame, sequence, self.salt)?;
        if self.end + length as u64 > self.file_bytes && length < SMALL_FRAME_BYTES && !is_load {
            let zeros =
                (length * FRAMES_AHEAD).clamp(*ZEROS_AHEAD_BYTES.start(), *ZEROS_AHEAD_BYTES.end());
            frame.resize(length + zeros, 0);
        }
        self.file.write_all_at(frame, self.end)?;
        self.file.sync_data()?;
        self.file_bytes = self.file_bytes.max(self.end + frame.len() as u64);
        self.end += length as u64;
        Ok(())
    }

    pub fn frame_bytes(&self) -> usize {
        self.end as usize - SEGMENT_HEADER_BYTES
    }
}

/// Gives `apply` each payload after `checkpoint`, which only a new store lacks, and returns the
/// last sequence number. That must be `synced` or more.
///
/// A crash can tear only the very last frame, which nobody was told about. Any other gap would
/// forget a claim, so it is refused.
pub fn replay(
    folder: &Path,
    checkpoint: Option<u64>,
    synced: u64,
    mut apply: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<u64> {
    let segments = segments(folder).context("can't list the journal")?;
    if segments.is_empty() && checkpoint.is_some() {
        return Err(damaged(folder, "it has no file"));
    }
    let checkpoint = checkpoint.unwrap_or(0);
    let mut last = checkpoint;
    for (index, (first, path)) in segments.iter().enumerate() {
        let next_first = segments.get(index + 1).map(|(first, _)| *first);
        if next_first.is_some_and(|next| next <= checkpoint + 1) {
            continue;
        }
        if *first > last + 1 {
            return Err(damaged(path, "the entries before it are missing"));
        }
        // A process that was killed may have left its last frame unsynced, and it is served from now on.
        let bytes = File::open(path).and_then(|file| file.sync_all()).and_then(|()| fs::read(path));
        let bytes = bytes.context(format_args!("can't read {}", path.display()))?;
        let frames =
            framing::read(&bytes, *first, next_first).map_err(|problem| damaged(path, problem))?;
        for (sequence, payload) in (*first..).zip(frames.payloads) {
            if sequence > last {
                apply(sequence, payload)?;
                last = sequence;
            }
        }
        if frames.is_torn && next_first.is_none() && last >= synced {
            tracing::warn!(
                sequence = last + 1,
                "dropped the journal's last entry, which a crash left unfinished"
            );
        }
    }
    if last < synced {
        return Err(damaged(
            folder,
            format_args!("it ends at entry {last}, and {synced} was acknowledged"),
        ));
    }
    Ok(last)
}

/// Deletes the segments that hold nothing after `checkpoint`.
pub fn trim(folder: &Path, checkpoint: u64) -> io::Result<()> {
    for pair in segments(folder)?.windows(2) {
        if pair[1].0 <= checkpoint + 1 {
            fs::remove_file(&pair[0].1)?;
        }
    }
    Ok(())
}

fn segments(folder: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut segments = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".log"));
        if let Some(first) = name.and_then(|name| name.parse().ok()) {
            segments.push((first, path));
        }
    }
    segments.sort();
    Ok(segments)
}

fn damaged(path: &Path, problem: impl std::fmt::Display) -> StoreError {
    StoreError::new(format_args!(
        "the journal is damaged at {}: {problem}. Serving from it could issue a key twice: \
         restore a backup",
        path.display()
    ))
}
