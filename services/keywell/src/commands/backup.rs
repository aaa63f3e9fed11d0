//! `keywell backup`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    num::NonZeroUsize,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::Args;
use keywell_proto::v1;
use keywell_store::embedded::{BackupContents, verify_backup};
use tempfile::NamedTempFile;

use super::backup_rotation as rotation;
use crate::{
    operator::{Admin, Answered, OperatorArgs, plainly},
    report::counted,
};

#[derive(Args)]
pub struct BackupArgs {
    /// The file to make. It must not exist. `-` is standard output
    file: PathBuf,

    /// Take FILE as a folder: add a backup that is named by its time, and then delete all but the
    /// latest N of those
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,

    #[command(flatten)]
    operator: OperatorArgs,
}

pub async fn run(BackupArgs { file, keep, operator }: BackupArgs) -> anyhow::Result<()> {
    let mut admin = match keep {
        Some(keep) => {
            rotation::add(&file, keep, async |file| to_file(file, &operator).await).await?
        }
        None if file == Path::new("-") => to_standard_output(&operator).await?,
        None => to_file(&file, &operator).await?,
    };
    // A store that takes no write needs its backup most of all.
    if let Err(error) = admin.note_backup(v1::NoteBackupRequest {}).await.answer() {
        tracing::warn!(%error, "the backup is whole, but keywell will go on giving the age of the one before");
    }
    Ok(())
}

async fn to_file(file: &Path, operator: &OperatorArgs) -> anyhow::Result<Admin> {
    ensure!(!file.exists(), "{} exists: choose another name", file.display());
    let unwritable = || format!("can't write {}", file.display());
    let folder =
        file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // It gets its name only once it is whole.
    let mut draft =
        NamedTempFile::with_prefix_in(rotation::DRAFT, folder).with_context(unwritable)?;
    let mut admin = operator.admin().await?;
    let mut pieces = admin.backup(v1::BackupRequest {}).await.answer()?;
    while let Some(piece) = pieces.message().await.map_err(plainly)? {
        draft.write_all(&piece.data).with_context(unwritable)?;
    }
    draft.as_file().sync_all().with_context(unwritable)?;
    let contents = verify_backup(draft.reopen()?).context("can't read the backup back")?;
    draft.persist_noclobber(file).with_context(unwritable)?;
    File::open(folder).and_then(|folder| folder.sync_all()).with_context(unwritable)?;
    println!("Backed up {} to {}.", counted(contents.devices, "device"), file.display());
    damage_report(&contents).into_iter().for_each(|report| println!("{report}"));
    Ok(admin)
}

/// Checks the backup as it passes, since a container may have nowhere to keep a copy.
async fn to_standard_output(operator: &OperatorArgs) -> anyhow::Result<Admin> {
    const UNWRITABLE: &str = "can't write the backup to standard output";
    let mut output = io::stdout();
    ensure!(!output.is_terminal(), "a backup is binary: redirect the output, or name a file");
    let mut admin = operator.admin().await?;
    let mut pieces = admin.backup(v1::BackupRequest {}).await.answer()?;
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
    eprintln!("Backed up {} to standard output.", counted(contents.devices, "device"));
    damage_report(&contents).into_iter().for_each(|report| eprintln!("{report}"));
    Ok(admin)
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
