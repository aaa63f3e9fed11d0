//! The backup file: every row of the tables in order, with each stock in the place of its pointer.
//!
//! After `MAGIC` and the format version, a row is its table's number, then its key and its value,
//! each after a 32-bit length. `END` and an XXH3 of all before it close the file.

use std::{
    collections::{BTreeSet, VecDeque},
    fs::{self, File},
    io::{BufReader, Read},
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use fjall::{KvPair, UserKey};
use futures_util::{StreamExt, stream};
use keywell_domain::{FormatError, LOST, Reader};
use xxhash_rust::xxh3::Xxh3;

use super::{
    engine::{Engine, Table, check_key},
    journal::Segment,
    state::State,
    stocks::{Files, LAST_FILE, Pointer, Stocks, WHOLE_STOCK},
};
use crate::{Backup, Context, LostRegisters, Result, StoreError};

const MAGIC: &[u8; 15] = b"keywell backup\n";
const FORMAT_VERSION: u8 = 1;
/// In the place of a row's table.
const END: u8 = 0xff;
const PIECE_BYTES: usize = 256 << 10;
/// Above any key or cell, so that a damaged length can't take all memory.
const MAX_VALUE_BYTES: usize = 8 << 20;
const ROWS_AHEAD: usize = 32;
const RESTORED_AT_ONCE_BYTES: usize = 32 << 20;
const MOST_NAMED: usize = 1000;
const RESTORE_CACHE_BYTES: usize = 8 << 20;

pub fn write(state: &State) -> Result<Backup> {
    let mut rows = {
        // So that no file which the rows name is deleted between these two.
        let _alone = state.stocks.appender();
        with_stocks(state.engine.rows()?, state.stocks.files())
    };
    let (mut checksum, share) = (Some(Xxh3::new()), state.stocks.backups.clone());
    let mut start = [&MAGIC[..], &[FORMAT_VERSION]].concat();
    let next_piece = move || -> Result<Option<Vec<u8>>> {
        let _held_until_the_end = &share;
        let Some(mut sum) = checksum.take() else { return Ok(None) };
        let mut piece = std::mem::take(&mut start);
        while piece.len() < PIECE_BYTES {
            let Some((table, key, value)) = rows.next().transpose()? else {
                piece.push(END);
                sum.update(&piece);
                piece.extend(sum.digest().to_le_bytes());
                return Ok(Some(piece));
            };
            piece.push(table as u8);
            for part in [&key[..], &value] {
                piece.extend((part.len() as u32).to_le_bytes());
                piece.extend_from_slice(part);
            }
        }
        sum.update(&piece);
        checksum = Some(sum);
        Ok(Some(piece))
    };
    let off_the_async_threads = stream::try_unfold(next_piece, |mut next_piece| async {
        let read = move || Ok(next_piece()?.map(|piece| (piece, next_piece)));
        tokio::task::spawn_blocking(read).await.context("the backup was cut short")?
    });
    Ok(off_the_async_threads.boxed())
}

/// Reads some rows ahead, so that the disk works on their stocks together.
fn with_stocks(
    mut rows: impl Iterator<Item = Result<(Table, KvPair)>>,
    files: Arc<Files>,
) -> impl Iterator<Item = Result<(Table, UserKey, Bytes)>> {
    let mut ahead = VecDeque::new();
    std::iter::from_fn(move || {
        let mut read = || {
            for row in rows.by_ref().take(ROWS_AHEAD - ahead.len()) {
                let (table, (key, value)) = row?;
                let pointer = Pointer::decode(&value).filter(|_| matches!(table, Table::Stocks));
                pointer.inspect(|pointer| files.prefetch(pointer.place, WHOLE_STOCK));
                ahead.push_back((table, key, value, pointer));
            }
            let Some((table, key, value, pointer)) = ahead.pop_front() else { return Ok(None) };
            let value = match pointer {
                Some(pointer) => files.whole_or_lost(&String::from_utf8_lossy(&key), pointer)?,
                None => Bytes::from_owner(value),
            };
            Ok(Some((table, key, value)))
        };
        read().transpose()
    })
}

/// What a backup holds.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct BackupContents {
    /// Its records, with those of deleted devices.
    pub devices: u64,
    /// The first thousand devices and registers of which the store had lost a part.
    pub damaged: BTreeSet<String>,
}

/// Reads a backup to its end.
pub fn verify_backup(file: impl Read) -> Result<BackupContents> {
    let (mut rows, mut contents) = (Rows::open(file)?, BackupContents::default());
    let mut previous = (0, Vec::new());
    while let Some((table, key, value)) = rows.next()? {
        check_key(&key).context("it is damaged")?;
        let place = (table, key);
        if place <= previous || usize::from(table) >= Table::ALL.len() {
            return Err(StoreError::new("it is damaged: a row is out of place"));
        }
        let is_damaged = value == [LOST] || place.1 == LostRegisters::REGISTER.as_bytes();
        if is_damaged && contents.damaged.len() < MOST_NAMED {
            contents.damaged.insert(String::from_utf8_lossy(&place.1).into());
        }
        previous = place;
        contents.devices += u64::from(table == Table::Heads as u8);
    }
    Ok(contents)
}

/// Makes a store in `folder`, which must be new.
///
/// Its keys may be spent by now: raise its epoch before anything can serve it.
pub fn restore(backup: &Path, folder: &Path) -> Result<BackupContents> {
    let open = || File::open(backup).context("can't read it");
    // A pass of its own, because the engine trusts the order of what it is given.
    let contents = verify_backup(open()?)?;
    let journal = folder.join("journal");
    fs::create_dir_all(&journal).context("can't create the store's folder")?;
    let (engine, mut rows) = (Engine::open(folder, RESTORE_CACHE_BYTES)?, Rows::open(open()?)?);
    let mut next = rows.next();
    for table in Table::ALL {
        let of_table = std::iter::from_fn(|| {
            let (_, key, value) = next.as_mut().ok()?.take_if(|row| row.0 == table as u8)?;
            next = rows.next();
            Some((key, Some(value)))
        });
        match table {
            Table::Stocks => {
                restore_stocks(&engine, &Stocks::open(folder, &engine)?, of_table.fuse())?
            }
            Table::Meta => engine
                .ingest(table, of_table.fuse().filter(|(key, _)| key != LAST_FILE.as_bytes()))?,
            _ => engine.ingest(table, of_table.fuse())?,
        }
    }
    next?;
    let mark = engine.mark()?.ok_or(FormatError::Damaged("a backup's checkpoint"))?;
    engine.raise_format()?;
    Segment::create(&journal, mark.checkpoint + 1).context("can't start the journal")?;
    Ok(contents)
}

fn restore_stocks(
    engine: &Engine,
    stocks: &Stocks,
    rows: impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)>,
) -> Result<()> {
    let (mut rows, mut appender) = (rows.peekable(), stocks.appender());
    while rows.peek().is_some() {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some((name, stock)) = rows.next_if(|_| bytes < RESTORED_AT_ONCE_BYTES) {
            let stock = Bytes::from(stock.unwrap_or_default());
            bytes += name.len() + stock.len() + size_of::<(String, Bytes)>();
            batch.push((String::from_utf8(name).context("it is damaged")?, stock));
        }
        let placed = appender.append(&batch)?;
        appender.save(engine, &batch, &placed)?;
        while engine.merge(false)? {}
    }
    Ok(())
}

type Row = (u8, Vec<u8>, Vec<u8>);

struct Rows<R> {
    file: BufReader<R>,
    checksum: Xxh3,
}

impl<R: Read> Rows<R> {
    fn open(file: R) -> Result<Self> {
        let mut rows = Self { file: BufReader::new(file), checksum: Xxh3::new() };
        if rows.array().ok().as_ref() != Some(MAGIC) {
            return Err(StoreError::new("it is not a file from `keywell backup`"));
        }
        Reader::new(&rows.array::<1>()?).format_version(FORMAT_VERSION)?;
        Ok(rows)
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let [table] = self.array()?;
        if table != END {
            return Ok(Some((table, self.value()?, self.value()?)));
        }
        match self.checksum.digest() == u64::from_le_bytes(self.array()?) {
            true => Ok(None),
            false => Err(StoreError::new("it is damaged: its checksum is wrong")),
        }
    }

    fn value(&mut self) -> Result<Vec<u8>> {
        let length = u32::from_le_bytes(self.array()?) as usize;
        if length > MAX_VALUE_BYTES {
            return Err(StoreError::new("it is damaged: a row is too long"));
        }
        let mut value = vec![0; length];
        self.fill(&mut value).map(|()| value)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        self.fill(&mut array).map(|()| array)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.file.read_exact(bytes).context("it is damaged or cut short")?;
        self.checksum.update(bytes);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn backup_of(keys: &[&[u8]]) -> Vec<u8> {
        let mut file = [&MAGIC[..], &[FORMAT_VERSION]].concat();
        for key in keys {
            file.extend([&[0][..], &(key.len() as u32).to_le_bytes(), key, &[0; 4]].concat());
        }
        file.push(END);
        file.extend(xxhash_rust::xxh3::xxh3_64(&file).to_le_bytes());
        file
    }

    #[test]
    fn rows_that_the_engine_would_panic_on_are_refused_despite_a_right_checksum() {
        assert_eq!(verify_backup(&backup_of(&[b"a", b"b"])[..]).map(|it| it.devices), Ok(2));
        let long = vec![b'k'; 70_000];
        for keys in [&[&b"b"[..], b"a"][..], &[b"a", b"a"], &[b""], &[&long]] {
            assert!(verify_backup(&backup_of(keys)[..]).is_err());
        }
    }
}
