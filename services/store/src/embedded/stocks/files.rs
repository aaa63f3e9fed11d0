//! The open stock files, and reads from them.

use std::{collections::BTreeMap, fs::File, io, ops::Range, os::unix::fs::FileExt, sync::Arc};

use super::place::{Place, Pointer};
use crate::{Context, Result};

pub const WHOLE_STOCK: Range<usize> = 0..usize::MAX;

/// By number. One that is deleted stays readable for those who have it.
#[derive(Clone, Default)]
pub struct Files(pub(super) BTreeMap<u32, Arc<File>>);

/// Some of a stock, from an offset on.
pub struct Part {
    pub offset: usize,
    pub bytes: Vec<u8>,
}

impl Files {
    /// Starts a read without waiting for it, so that one thread keeps the disk's queue full.
    pub fn prefetch(&self, place: Place, wanted: Range<usize>) {
        if let Some((file, span)) = self.0.get(&place.file).zip(place.span(wanted)) {
            advice::will_read(file, span);
        }
    }

    /// The pieces that have the `wanted` bytes. `None` if that stock isn't there, or not whole.
    pub fn read(
        &self,
        device: &str,
        pointer: Pointer,
        wanted: Range<usize>,
    ) -> Result<Option<Part>> {
        let place = pointer.place;
        let Some((file, span)) = self.0.get(&place.file).zip(place.span(wanted.clone())) else {
            return Ok(None);
        };
        let mut bytes = vec![0; span.len()];
        match file.read_exact_at(&mut bytes, span.start as u64) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read.context(format_args!("can't read stock file {}", place.file))?,
        }
        Ok(pointer.unwrap_pieces(device, wanted, &mut bytes).map(|offset| Part { offset, bytes }))
    }

    pub(super) fn add(&mut self, number: u32, file: File) {
        advice::reads_at_random(&file);
        self.0.insert(number, Arc::new(file));
    }
}

/// Advice only saves time, so a file system may refuse it.
#[cfg(target_os = "linux")]
mod advice {
    use std::{fs::File, num::NonZeroU64, ops::Range};

    use rustix::fs::{Advice, fadvise};

    pub fn will_read(file: &File, span: Range<usize>) {
        fadvise(file, span.start as u64, NonZeroU64::new(span.len() as u64), Advice::WillNeed).ok();
    }

    pub fn reads_at_random(file: &File) {
        fadvise(file, 0, None, Advice::Random).ok();
    }
}

#[cfg(not(target_os = "linux"))]
mod advice {
    use std::{fs::File, ops::Range};

    pub fn will_read(_: &File, _: Range<usize>) {}

    pub fn reads_at_random(_: &File) {}
}
