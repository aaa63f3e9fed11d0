use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use crate::{
    Outcome, Registers, Upkeep, Versioned,
    embedded::{
        EmbeddedStore,
        engine::{Engine, Mark, Table},
        journal::Segment,
    },
};

const CACHE_BYTES: usize = 8 << 20;
const DATA_TABLES: [Table; 5] =
    [Table::Heads, Table::Tails, Table::Stocks, Table::DeviceKeys, Table::Registers];

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn name(number: usize) -> String {
    format!("row {number:06}")
}

fn rows(engine: &Engine, table: Table) -> BTreeMap<String, String> {
    let (mut rows, text) = (BTreeMap::new(), |bytes: &[u8]| str::from_utf8(bytes).unwrap().into());
    let visit = |key: &[u8], value: &[u8]| {
        rows.insert(text(key), text(value));
        Ok(())
    };
    engine.range(table, "a", "", usize::MAX, visit).unwrap();
    rows
}

/// `changes` gives the rows of a checkpoint in order, and whether each is kept or removed.
fn assert_merged(tables: &[Table], changes: impl Fn(usize) -> Vec<(usize, bool)>) {
    let (folder, mut expected) = (tempfile::tempdir().unwrap(), BTreeMap::new());
    let engine = Engine::open(folder.path(), CACHE_BYTES).unwrap();
    for step in 1..=150 {
        let row = |(number, kept): (usize, bool)| (name(number), kept.then(|| step.to_string()));
        let changed = Vec::from_iter(changes(step).into_iter().map(row));
        for table in tables {
            engine.ingest(*table, changed.iter().cloned()).unwrap();
        }
        expected.extend(changed);
        engine.set_mark(Mark::default()).unwrap();
        engine.tidy();
        while engine.merge(false).unwrap() {}
    }
    drop(engine);
    let files = files_under(folder.path()).len();
    println!("{files} files");
    assert!(files < 150, "{files} files");
    let engine = Engine::open(folder.path(), CACHE_BYTES).unwrap();
    engine.mark().unwrap();
    let kept = expected.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let kept = BTreeMap::from_iter(kept);
    tables.iter().for_each(|table| assert_eq!(rows(&engine, *table), kept));
}

#[test]
#[ignore = "slow: run scripts/test"]
fn checkpoints_of_ever_new_names_are_merged() {
    assert_merged(&DATA_TABLES, |step| vec![(step, true)]);
}

#[test]
#[ignore = "slow: run scripts/test"]
fn checkpoints_of_scattered_and_repeated_names_are_merged() {
    assert_merged(&[Table::Heads], |step| vec![(step * 37 % 140, true)]);
}

#[test]
fn checkpoints_of_removals_are_merged_and_bring_no_row_back() {
    assert_merged(&[Table::Registers], |step| vec![(step - 1, false), (step, step % 3 > 0)]);
    assert_merged(&[Table::Registers], |step| vec![(step, false)]);
}

#[test]
fn a_large_file_is_not_rewritten_for_the_small_ones_beside_it() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(folder.path(), CACHE_BYTES).unwrap();
    let bulk = (0..2000).map(|number| (name(number), Some([7; 4096])));
    engine.ingest(Table::Stocks, bulk).unwrap();
    let size = |path: &PathBuf| path.metadata().map_or(0, |file| file.len());
    let mut files = files_under(&folder.path().join("tables/keyspaces")).into_iter();
    let large = files.find(|path| (8_000_000..9_000_000).contains(&size(path))).unwrap();
    for step in 2000..2040 {
        engine.ingest(Table::Stocks, [(name(step), Some("small"))].into_iter()).unwrap();
        engine.tidy();
        while engine.merge(false).unwrap() {}
    }
    drop(engine);
    assert!(files_under(large.parent().unwrap()).contains(&large));
}

#[tokio::test]
async fn a_store_merges_its_checkpoints() {
    let folder = tempfile::tempdir().unwrap();
    let store = EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap();
    for step in 0..150 {
        let outcome = store.swap_register(&name(step), None, Some(Versioned::new("value"))).await;
        assert!(matches!(outcome, Outcome::Applied));
        // It waits for a checkpoint.
        drop(store.backup().await.unwrap());
    }
    let files = files_under(folder.path()).len();
    assert!(files < 150, "{files} files");
}

#[test]
fn a_store_of_many_small_files_shrinks_when_it_is_opened() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(folder.path(), CACHE_BYTES).unwrap();
    for step in 0..100 {
        engine.ingest(Table::Tails, [(name(step), Some("kept"))].into_iter()).unwrap();
        engine.ingest(Table::Stocks, [(name(step), Some("kept"))].into_iter()).unwrap();
        engine.set_mark(Mark::default()).unwrap();
        engine.merge(false).unwrap();
    }
    drop(engine);
    let journal = folder.path().join("journal");
    std::fs::create_dir(&journal).unwrap();
    Segment::create(&journal, 1).unwrap();
    let before = files_under(folder.path()).len();

    let store = EmbeddedStore::open(folder.path(), CACHE_BYTES).unwrap();
    let after = files_under(folder.path()).len();
    assert!(after < 100 && after < before / 2, "{before} files became {after}");
    assert_eq!(rows(&store.state.engine, Table::Tails).len(), 100);
}
