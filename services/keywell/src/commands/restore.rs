//! `keywell restore`.

use std::{
    fs::{self, File},
    io::{self, IsTerminal},
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::Args;
use keywell_keys::guards::epoch::raise_epoch;
use keywell_store::{
    Upkeep,
    embedded::{BackupContents, EmbeddedStore, restore},
};
use tempfile::NamedTempFile;

use super::backup::damage_report;
use crate::{missing_store, settings::StoreArgs};

#[derive(Args)]
pub struct RestoreArgs {
    /// A file from `keywell backup`. `-` is standard input
    file: PathBuf,

    /// The epoch that keywell last ran with. The new one is above it, and above the backup's
    #[arg(long, default_value_t = 0, value_name = "N")]
    restore_epoch: u64,

    #[command(flatten)]
    store: StoreArgs,
}

pub async fn run(RestoreArgs { file, restore_epoch, store }: RestoreArgs) -> anyhow::Result<()> {
    ensure!(
        store.scylla.config()?.is_none(),
        "this is for the embedded store: restore ScyllaDB from its snapshots"
    );
    let folder = store.embedded_folder();
    ensure!(
        !folder.exists(),
        "{} exists: stop keywell and move it away, or choose another --data-dir",
        folder.display()
    );
    let unwritable = || format!("can't write to {} (--data-dir)", store.data_dir.display());
    let _lock = store.lock()?;

    let work = missing_store::begin_restore(&store.data_dir).with_context(unwritable)?;
    let restored = restore_through(&work, &file, restore_epoch, &store).await;
    fs::remove_dir_all(&work).with_context(unwritable)?;
    let (contents, epoch) = restored?;
    println!("Restored {} devices, without their one-time keys.", contents.devices);
    damage_report(&contents).into_iter().for_each(|report| println!("{report}"));
    println!("Start keywell with --restore-epoch {epoch}, and then run `keywell resync`.");
    Ok(())
}

/// The store moves into place only with its epoch raised, so no failure leaves old keys to be served.
async fn restore_through(
    work: &Path,
    file: &Path,
    restore_epoch: u64,
    store: &StoreArgs,
) -> anyhow::Result<(BackupContents, u64)> {
    let (draft, copy) = (work.join("store"), copy_of_stream(file, work)?);
    let contents = restore(copy.as_ref().map_or(file, NamedTempFile::path), &draft)
        .with_context(|| format!("can't restore {}", file.display()))?;
    let restored = EmbeddedStore::open(&draft, store.cache_bytes())?;
    let epoch = raise_epoch(&restored, restore_epoch).await?;
    restored.close().await;
    drop(restored);
    fs::rename(draft, store.embedded_folder())
        .and_then(|()| File::open(&store.data_dir)?.sync_all())
        .with_context(|| format!("can't write to {} (--data-dir)", store.data_dir.display()))?;
    Ok((contents, epoch))
}

/// A backup is read twice, which standard input and other pipes don't allow.
fn copy_of_stream(file: &Path, folder: &Path) -> anyhow::Result<Option<NamedTempFile>> {
    let mut stream: Box<dyn io::Read> = if file == Path::new("-") {
        ensure!(!io::stdin().is_terminal(), "redirect a backup to the input, or name its file");
        Box::new(io::stdin())
    } else if file.metadata().is_ok_and(|it| it.file_type().is_fifo()) {
        Box::new(File::open(file).with_context(|| format!("can't read {}", file.display()))?)
    } else {
        return Ok(None);
    };
    let copy = NamedTempFile::new_in(folder)
        .and_then(|mut copy| io::copy(&mut stream, &mut copy).map(|_| Some(copy)));
    copy.with_context(|| format!("can't copy the backup to {} (--data-dir)", folder.display()))
}
