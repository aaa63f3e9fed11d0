//! Mends the files of closed tables, where fjall could only fail.
//!
//! A damaged file is written again without the blocks that can't be read. Older files may have
//! older values of those rows, which would bring spent keys back, so each gets a mark of loss.

mod manifest;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, BufRead, BufReader},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    sync::Arc,
};

use keywell_domain::LOST;
use lsm_tree::{
    Cache, Checksum, DescriptorTable, InternalValue, Result, SeqNo, Table, UserKey, ValueType,
    merge::Merger,
    mvcc_stream::MvccStream,
    table::{Writer, filter::standard_bloom::Builder},
};
use xxhash_rust::xxh3::Xxh3;

use self::manifest::{Listed, Manifest};
use super::lost_registers;

/// In a table's first level. fjall can't open a table that has over 255.
pub const MOST_RUNS: usize = 200;

/// Whether the file is still as it was written. One that a merge has deleted counts as sound.
pub fn is_sound(path: &Path, checksum: u128) -> io::Result<bool> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(true),
        file => BufReader::with_capacity(1 << 20, file?),
    };
    let mut sum = Xxh3::new();
    while let piece @ [_, ..] = file.fill_buf()? {
        sum.update(piece);
        let length = piece.len();
        file.consume(length);
    }
    Ok(sum.digest128() == checksum)
}

/// Rewrites the `damaged` files, and merges the runs of a table that has more than fjall can count.
pub fn mend(tables_folder: &Path, damaged: &[PathBuf]) -> Result<()> {
    let mut manifests = Vec::new();
    for entry in tables_folder.join("keyspaces").read_dir().into_iter().flatten() {
        let folder = entry?.path();
        // After a failed sync, fjall would delete files on the word of a list that a power cut undoes.
        File::open(&folder)?.sync_all()?;
        // fjall keeps its settings in the first, and reports a list that can't be read by itself.
        manifests.extend(Manifest::read(&folder).ok().filter(|_| !folder.ends_with("0")));
    }
    let mut store = Closed {
        folder: tables_folder,
        manifests,
        cache: Arc::new(Cache::with_capacity_bytes(1 << 20)),
        descriptors: Arc::new(DescriptorTable::new(64)),
    };
    (0..store.manifests.len()).try_for_each(|table| store.mend(table, damaged))
}

struct Closed<'a> {
    folder: &'a Path,
    manifests: Vec<Manifest>,
    cache: Arc<Cache>,
    descriptors: Arc<DescriptorTable>,
}

impl Closed<'_> {
    fn mend(&mut self, table: usize, damaged: &[PathBuf]) -> Result<()> {
        let manifest = &self.manifests[table];
        let has_overflowed = manifest.levels[0].len() > u8::MAX.into();
        let mut ids = manifest.files().map(|file| file.id + 1).max().unwrap_or(0)..;
        let mut new_id = || ids.next().unwrap_or_default();
        let mut levels = manifest.levels.clone();
        for file in levels.iter_mut().flatten().flatten() {
            let path = manifest.path_of(file.id);
            if damaged.contains(&path) || (has_overflowed && !is_sound(&path, file.checksum)?) {
                let rows = self.salvage(table, file)?;
                *file = write(manifest, new_id(), rows.into_values().map(Ok))?;
            }
        }
        while has_overflowed && levels[0].len() > MOST_RUNS {
            tracing::warn!(runs = levels[0].len(), "merging files that piled up");
            let merged = levels[0].chunks(MOST_RUNS).map(|runs| {
                let scans = runs.iter().flatten().map(|file| Ok(self.open(table, file)?.iter()));
                let rows = MvccStream::new(Merger::new(scans.collect::<Result<_>>()?));
                Ok(vec![write(manifest, new_id(), rows)?])
            });
            levels[0] = merged.collect::<Result<_>>()?;
        }
        if levels.iter().flatten().flatten().map(|it| it.id).ne(manifest.files().map(|it| it.id)) {
            self.manifests[table].levels = levels;
            self.manifests[table].commit()?;
        }
        Ok(())
    }

    /// What is whole of a file, and a mark for each row that it may have had besides.
    fn salvage(&self, table: usize, listed: &Listed) -> Result<BTreeMap<UserKey, InternalValue>> {
        let file = self.open(table, listed)?;
        let (mut rows, gaps) = read_whole(&file)?;
        let newer = self.manifests[table].files().take_while(|it| it.id != listed.id);
        let newer = newer.map(|it| self.open(table, it)).collect::<Result<Vec<_>>>()?;
        let mut lost = 0;
        for gap in &gaps {
            for name in self.names_in(gap)? {
                let get = |file: &Table| file.get(&name, SeqNo::MAX, Builder::get_hash(&name));
                if unless_damaged(get(&file))?.is_some() {
                    continue;
                }
                // Where a newer file has the row, nothing is lost, and a mark must not outrank it.
                let is_replaced = newer.iter().any(|it| get(it).is_ok_and(|row| row.is_some()));
                let age = if is_replaced { listed.base } else { file.get_highest_seqno() };
                let mark =
                    InternalValue::from_components(name.clone(), [LOST], age, ValueType::Value);
                rows.insert(name, mark);
                lost += u64::from(!is_replaced);
            }
            if !is_device(gap.start()) && gap.start() != gap.end() {
                lost_registers::note(self.folder, gap)?;
            }
        }
        metrics::counter!("keywell_damaged_files_total").increment(1);
        let path = file.path.display();
        tracing::error!(%path, lost, "a table's file was damaged: the rows that are whole serve on");
        Ok(rows)
    }

    /// Its ends, and what any file has between them. A device has a row in several tables.
    fn names_in(&self, gap: &RangeInclusive<UserKey>) -> Result<BTreeSet<UserKey>> {
        let mut names = BTreeSet::from([gap.start().clone(), gap.end().clone()]);
        for (table, manifest) in self.manifests.iter().enumerate() {
            for listed in manifest.files() {
                for row in self.open(table, listed)?.range(gap.clone()) {
                    names.extend(unless_damaged(row)?.map(|row| row.key.user_key));
                }
            }
        }
        names.retain(|name| is_device(name) == is_device(gap.start()));
        Ok(names)
    }

    fn open(&self, table: usize, file: &Listed) -> Result<Table> {
        let (path, checksum) = (self.manifests[table].path_of(file.id), file.checksum);
        let (cache, descriptors) = (self.cache.clone(), Some(self.descriptors.clone()));
        let checksum = Checksum::from_raw(checksum);
        Table::recover(path, checksum, file.base, table as u64, cache, descriptors, false, false)
    }
}

fn is_device(name: &[u8]) -> bool {
    name.starts_with(b"@")
}

/// A disk that fails a read may give the bytes next time, so that is no damage.
fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ lsm_tree::Error::Io(_)) => Err(error),
        result => Ok(result.ok()),
    }
}

type Gaps = Vec<RangeInclusive<UserKey>>;

/// The newest value of each row that can be read, and the ranges of names that can't.
fn read_whole(file: &Table) -> Result<(BTreeMap<UserKey, InternalValue>, Gaps)> {
    // A scan needs no index and ends at the first damage. Through the index one can go on after it.
    let scanned = file.scan().into_iter().flatten().map_while(Result::ok);
    let (mut rows, mut gaps, mut count) = (BTreeMap::new(), Gaps::new(), 0);
    for row in scanned {
        rows.entry(row.key.user_key.clone()).or_insert(row);
        count += 1;
    }
    if count == file.metadata.item_count {
        return Ok((rows, gaps));
    }
    let names = &file.metadata.key_range;
    let mut last = rows.keys().next_back().unwrap_or(names.min()).clone();
    let mut is_in_gap = false;
    for row in file.range(last.clone()..) {
        let Some(row) = unless_damaged(row)? else {
            is_in_gap = true;
            continue;
        };
        let name = row.key.user_key.clone();
        gaps.extend(std::mem::take(&mut is_in_gap).then(|| last..=name.clone()));
        rows.entry(name.clone()).or_insert(row);
        last = name;
    }
    gaps.extend(is_in_gap.then(|| last..=names.max().clone()));
    Ok((rows, gaps))
}

fn write(
    manifest: &Manifest,
    id: u64,
    rows: impl Iterator<Item = Result<InternalValue>>,
) -> Result<Listed> {
    let path = manifest.path_of(id);
    // No list names it: a failed merge left it, or an earlier attempt at this.
    fs::remove_file(&path).ok();
    let mut writer = Writer::new(path, id, 0)?.use_partitioned_index().use_partitioned_filter();
    for row in rows {
        writer.write(row?)?;
    }
    let (id, checksum) = writer.finish()?.ok_or(lsm_tree::Error::Unrecoverable)?;
    Ok(Listed { id, checksum: checksum.into_u128(), base: 0 })
}
