//! `keywell restore`.

use std::{
    fs::{self, File},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use clap::Args;
use keywell_service::raise_epoch;
use keywell_store::{
    Store,
    embedded::{EmbeddedStore, restore},
};
use tempfile::TempDir;

use crate::settings::StoreArgs;

#[derive(Args)]
pub struct RestoreArgs {
    /// A file from `keywell backup`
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

    // It moves into place only with its epoch raised, so no failure leaves old keys to be served.
    let draft = TempDir::with_prefix_in("restoring.", &store.data_dir).with_context(unwritable)?;
    let devices = restore(&file, draft.path())
        .with_context(|| format!("can't restore {}", file.display()))?;
    let restored = EmbeddedStore::open(draft.path(), store.cache_bytes)?;
    let epoch = raise_epoch(&restored, restore_epoch).await?;
    restored.close().await;
    drop(restored);
    fs::rename(draft.path(), &folder)
        .and_then(|()| File::open(&store.data_dir)?.sync_all())
        .with_context(unwritable)?;
    println!(
        "Restored {devices} devices, without their one-time keys.\n\
         Start keywell with --restore-epoch {epoch}, and then run `keywell resync`."
    );
    Ok(())
}
