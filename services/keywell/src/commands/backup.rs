//! `keywell backup`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::Args;
use keywell_proto::v1;
use keywell_store::embedded::{BackupContents, verify_backup};
use tempfile::NamedTempFile;

use crate::operator::{Answered, OperatorArgs, plainly};

#[derive(Args)]
pub struct BackupArgs {
    /// The file to make. It must not exist. `-` is standard output
    file: PathBuf,

    #[command(flatten)]
    operator: OperatorArgs,
}

pub async fn run(BackupArgs { file, operator }: BackupArgs) -> anyhow::Result<()> {
    if file == Path::new("-") {
        return to_standard_output(&operator).await;
    }
    ensure!(!file.exists(), "{} exists: choose another name", file.display());
    let unwritable = || format!("can't write {}", file.display());
    let folder =
        file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // It gets its name only once it is whole.
    let mut draft = NamedTempFile::new_in(folder).with_context(unwritable)?;
    let mut pieces = operator.admin().await?.backup(v1::BackupRequest {}).await.answer()?;
    while let Some(piece) = pieces.message().await.map_err(plainly)? {
        draft.write_all(&piece.data).with_context(unwritable)?;
    }
    draft.as_file().sync_all().with_context(unwritable)?;
    let contents = verify_backup(draft.reopen()?).context("can't read the backup back")?;
    draft.persist_noclobber(&file).with_context(unwritable)?;
    File::open(folder).and_then(|folder| folder.sync_all()).with_context(unwritable)?;
    println!("Backed up {} devices to {}.", contents.devices, file.display());
    damage_report(&contents).into_iter().for_each(|report| println!("{report}"));
    Ok(())
}

/// Checks the backup as it passes, since a container may have nowhere to keep a copy.
async fn to_standard_output(operator: &OperatorArgs) -> anyhow::Result<()> {
    const UNWRITABLE: &str = "can't write the backup to standard output";
    let mut output = io::stdout();
    ensure!(!output.is_terminal(), "a backup is binary: redirect the output, or name a file");
    let mut pieces = operator.admin().await?.backup(v1::BackupRequest {}).await.answer()?;
    let (reader, mut copy) = io::pipe()?;
    let check = tokio::task::spawn_blocking(move || verify_backup(reader));
    while let Some(piece) = pieces.message().await.map_err(plainly)? {
        output.write_all(&piece.data).context(UNWRITABLE)?;
        // The check has ended early, and says why.
        if copy.write_all(&piece.data).is_err() {
            break;
        }
    }
    drop(copy);
    output.flush().context(UNWRITABLE)?;
    let contents = check.await?.context("can't read the backup back")?;
    eprintln!("Backed up {} devices to standard output.", contents.devices);
    damage_report(&contents).into_iter().for_each(|report| eprintln!("{report}"));
    Ok(())
}

/// Names what the store had lost before it was backed up.
pub fn damage_report(BackupContents { damaged, .. }: &BackupContents) -> Option<String> {
    let line = |name: &String| match name.split_once('\0') {
        Some((user_id, device_id)) => format!("\n  device {user_id:?} {device_id:?}"),
        None => format!("\n  register {name:?}"),
    };
    let heading = "These are damaged. Mend a device with `keywell device reset`, and registers with `keywell repair`:";
    (!damaged.is_empty())
        .then(|| format!("{heading}{}", String::from_iter(damaged.iter().map(line))))
}
