//! Stocks, which are most of a store's bytes and never change.
//!
//! Each is appended to a file once, and its row in the table only says where. So no merge of the
//! tables rewrites it, and a claim reads one page of it. A small one is its own row.

mod collector;
mod files;
mod place;
mod purge;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use keywell_domain::LOST;
use parking_lot::{Mutex, MutexGuard, RwLock};

use self::place::PAGE_BYTES;
pub use self::{
    collector::Collector,
    files::{Files, Part, WHOLE_STOCK},
    place::{Place, Pointer},
};
use super::engine::{Engine, Table};
use crate::{Context, Result, StoreError, Throttle};

/// A page of the table has it as cheaply as a page of a file would.
const LARGEST_IN_A_ROW: usize = 1024;
/// Files grow with the store, so that few are open, and the reserve has room to copy one.
const FILE_BYTES: std::ops::RangeInclusive<u64> = 2 << 20..=512 << 20;
const FILES_A_STORE: u64 = 32;
const WRITE_BYTES: usize = 1 << 20;
/// The row that has the number of the last file in use, so that a store without its files shows.
pub const LAST_FILE: &str = "last-stock-file";

pub struct Stocks {
    folder: PathBuf,
    files: RwLock<Arc<Files>>,
    end: Mutex<End>,
    /// The files below it take no more stocks, and the table has all of their rows.
    closed_below: AtomicU32,
    /// Each backup has a share. Until it ends, a deleted file still takes its room.
    pub backups: Arc<()>,
    /// Held while files are emptied and deleted.
    collecting: Mutex<()>,
    stored_bytes: AtomicU64,
    /// Since the start. Each may have left garbage.
    pub replaced: AtomicU64,
}

/// Where the next stock goes.
struct End {
    file: u32,
    position: u64,
}

/// The right to write stocks. When it is given up, each stock that is in use has its row.
pub struct Appender<'a> {
    stocks: &'a Stocks,
    end: MutexGuard<'a, End>,
}

impl Stocks {
    pub fn open(store_folder: &Path, engine: &Engine) -> Result<Self> {
        let folder = store_folder.join("stocks");
        let (mut files, mut end, mut stored_bytes) =
            (Files::default(), End { file: 0, position: 0 }, 0);
        let mut open_all = || -> io::Result<()> {
            for entry in fs::read_dir(&folder)? {
                let path = entry?.path();
                let name = path.file_name().and_then(|it| it.to_str()?.strip_suffix(".keys"));
                let Some(number) = name.and_then(|name| name.parse().ok()) else { continue };
                let file = File::options().read(true).write(true).open(path)?;
                let position = file.metadata()?.len();
                if number > end.file {
                    end = End { file: number, position };
                }
                stored_bytes += position;
                files.add(number, file);
            }
            Ok(())
        };
        if folder.exists() {
            open_all().context("can't open the stock files")?;
        }
        let (last, found) = (last_file(engine)?, end.file);
        let stocks = Self {
            folder,
            closed_below: found.into(),
            backups: Arc::default(),
            collecting: Mutex::default(),
            files: RwLock::new(Arc::new(files)),
            end: Mutex::new(end),
            stored_bytes: stored_bytes.into(),
            replaced: AtomicU64::new(0),
        };
        if found < last {
            return Err(StoreError::new(format_args!(
                "{} is missing: put back all of that folder, or restore a backup",
                stocks.path(last).display()
            )));
        }
        Ok(stocks)
    }

    pub fn files(&self) -> Arc<Files> {
        self.files.read().clone()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(SeqCst)
    }

    pub fn appender(&self) -> Appender<'_> {
        Appender { stocks: self, end: self.end.lock() }
    }

    /// A device's whole stock as the table has it, and its place if it has one.
    pub fn load(&self, engine: &Engine, device: &str) -> Result<(Bytes, Option<Place>)> {
        let mut failed = None;
        // Each further turn takes a move or a new stock of this very device.
        for _ in 0..5 {
            let row = engine.get(Table::Stocks, device)?.unwrap_or_default();
            let Some(pointer) = Pointer::decode(&row) else { return Ok((row, None)) };
            match self.files().read(device, pointer, WHOLE_STOCK)? {
                Some(stock) => return Ok((stock.bytes.into(), Some(pointer.place))),
                None if failed == Some(pointer) => return Ok((lost(pointer.place), None)),
                None => failed = Some(pointer),
            }
        }
        Err(StoreError::new("a stock keeps moving"))
    }

    fn path(&self, number: u32) -> PathBuf {
        self.folder.join(format!("{number:010}.keys"))
    }

    fn change_files(&self, change: impl FnOnce(&mut Files)) {
        change(Arc::make_mut(&mut self.files.write()));
    }

    fn delete(&self, number: u32, bytes: u64) -> Result<()> {
        fs::remove_file(self.path(number)).context("can't delete a stock file")?;
        self.change_files(|files| _ = files.0.remove(&number));
        self.stored_bytes.fetch_update(SeqCst, SeqCst, |all| Some(all.saturating_sub(bytes))).ok();
        Ok(())
    }
}

impl Files {
    /// For a pointer that the table had while these were its files.
    pub fn whole_or_lost(&self, device: &str, pointer: Pointer) -> Result<Bytes> {
        let stock = self.read(device, pointer, WHOLE_STOCK)?;
        Ok(stock.map_or_else(|| lost(pointer.place), |stock| stock.bytes.into()))
    }
}

fn last_file(engine: &Engine) -> Result<u32> {
    let row = engine.get(Table::Meta, LAST_FILE)?.unwrap_or_default();
    Ok(row[..].try_into().map_or(0, u32::from_le_bytes))
}

/// What stands for a stock that its file no longer has.
fn lost(place: Place) -> Bytes {
    static LOG: Throttle = Throttle::new(1, 10);
    if LOG.allows() {
        metrics::counter!("keywell_damaged_files_total").increment(1);
        let file = place.file;
        tracing::error!(file, "a table names a stock file that is damaged or missing");
    }
    Bytes::from_static(&[LOST])
}

impl Appender<'_> {
    /// Durably appends the large ones of these stocks, and returns the row of each.
    pub fn append(&mut self, stocks: &[(impl AsRef<str>, Bytes)]) -> Result<Vec<Bytes>> {
        if stocks.iter().all(|(_, stock)| stock.len() <= LARGEST_IN_A_ROW) {
            return Ok(stocks.iter().map(|(_, stock)| stock.clone()).collect());
        }
        let file = self.file().context("can't start a stock file")?;
        let written = self.write(&file, stocks);
        if written.is_err() {
            // On a full disk, the journal needs that room.
            file.set_len(self.end.position).ok();
        }
        written.context("can't write a stock file")
    }

    /// Gives each device its row. They come in the order of their names.
    pub fn save(
        &self,
        engine: &Engine,
        stocks: &[(impl AsRef<str>, Bytes)],
        rows: &[Bytes],
    ) -> Result<()> {
        engine.raise_format()?;
        if self.end.position > 0 && self.end.file > last_file(engine)? {
            engine.ingest(
                Table::Meta,
                [(LAST_FILE, Some(self.end.file.to_le_bytes()))].into_iter(),
            )?;
        }
        let names = stocks.iter().map(|(device, _)| device.as_ref());
        engine.ingest(Table::Stocks, names.zip(rows.iter().map(Some)))?;
        self.stocks.closed_below.store(self.end.file, SeqCst);
        Ok(())
    }

    fn write(
        &mut self,
        file: &File,
        stocks: &[(impl AsRef<str>, Bytes)],
    ) -> io::Result<Vec<Bytes>> {
        // On a new page, since a power cut may tear the one that is being written.
        let mut base = (self.end.position as usize).next_multiple_of(PAGE_BYTES);
        let (mut buffer, mut rows) = (Vec::new(), Vec::with_capacity(stocks.len()));
        for (index, (device, stock)) in stocks.iter().enumerate() {
            rows.push(match stock.len() {
                0..=LARGEST_IN_A_ROW => stock.clone(),
                _ => Pointer::write(device.as_ref(), stock, self.end.file, base, &mut buffer)
                    .encode()
                    .into(),
            });
            if buffer.len() >= WRITE_BYTES || index + 1 == stocks.len() {
                file.write_all_at(&buffer, base as u64)?;
                base += buffer.len();
                buffer.clear();
            }
        }
        file.sync_data()?;
        self.stocks.stored_bytes.fetch_add(base as u64 - self.end.position, SeqCst);
        self.end.position = base as u64;
        Ok(rows)
    }

    fn start_file(&mut self) -> io::Result<()> {
        let Self { stocks, end } = self;
        fs::create_dir_all(&stocks.folder)?;
        let mut options = File::options();
        let options = options.read(true).write(true).create(true).truncate(true);
        let file = options.open(stocks.path(end.file + 1))?;
        **end = End { file: end.file + 1, position: 0 };
        stocks.change_files(|files| files.add(end.file, file));
        Ok(())
    }

    fn file(&mut self) -> io::Result<Arc<File>> {
        let full = (self.stocks.stored_bytes() / FILES_A_STORE)
            .clamp(*FILE_BYTES.start(), *FILE_BYTES.end());
        if self.end.file == 0 || self.end.position >= full {
            self.start_file()?;
        }
        let Self { stocks, end } = self;
        if end.position == 0 {
            for folder in [stocks.folder.clone(), stocks.folder.with_file_name(".")] {
                File::open(folder)?.sync_all()?;
            }
        }
        stocks.files().0.get(&end.file).cloned().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}
