//! A folder of backups, of which only the latest stay.

use std::{
    fs,
    num::NonZeroUsize,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::Context;

/// Starts the name of a backup until it is whole.
pub const DRAFT: &str = ".keywell-draft-";
const PREFIX: &str = "keywell-";
const SUFFIX: &str = "Z.backup";
/// A draft that has not grown for so long was left by a backup that was killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// No older backup is deleted unless `write` succeeds.
pub async fn add<T>(
    folder: &Path,
    keep: NonZeroUsize,
    write: impl AsyncFnOnce(&Path) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let entries = folder.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries =
        entries.with_context(|| format!("with --keep, {} must be a folder", folder.display()))?;
    let mut earlier = Vec::new();
    for entry in entries {
        let name = entry.file_name().to_string_lossy().into_owned();
        let age = entry.metadata().and_then(|it| it.modified()).map(|at| at.elapsed());
        if name.starts_with(DRAFT) && matches!(age, Ok(Ok(age)) if age > ABANDONED_AFTER) {
            delete(&entry.path())?;
        }
        earlier.extend(is_own(&name).then(|| entry.path()));
    }
    let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let written =
        write(&folder.join(format!("{PREFIX}{}{SUFFIX}", time.replace([':', '-', 'Z'], ""))))
            .await?;
    earlier.sort_unstable();
    earlier.iter().rev().skip(keep.get() - 1).try_for_each(|path| delete(path))?;
    Ok(written)
}

/// Such as `keywell-20270102T030405Z.backup`.
fn is_own(name: &str) -> bool {
    let time = name.strip_prefix(PREFIX).and_then(|it| it.strip_suffix(SUFFIX));
    time.is_some_and(|time| time.replace(|it: char| it.is_ascii_digit(), "0") == "00000000T000000")
}

fn delete(path: &Path) -> anyhow::Result<()> {
    fs::remove_file(path).with_context(|| format!("can't delete {}", path.display()))?;
    println!("Deleted {}.", path.display());
    Ok(())
}
