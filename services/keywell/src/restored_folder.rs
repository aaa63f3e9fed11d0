//! Keeps older settings from undoing a restore.
//!
//! A running pod can only restore into a folder inside its `--data-dir`. Once that folder serves,
//! each store that it replaces is moved aside, and a file in its place names the folder and its
//! epoch. Settings from before the restore then lead there, and a release that knows no such file
//! refuses to start.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::Context;
use clap::builder::{PathBufValueParser, TypedValueParser};
use keywell_store::embedded::EmbeddedStore;

const STORE: &str = "store";
const MOVED_ASIDE: &str = "store.before-restore";
const HEADING: &str = "keywell: replaced by a restore. Its epoch and its folder follow.";

struct Pointer {
    epoch: u64,
    /// Relative to the folder that has the pointer.
    folder: PathBuf,
}

impl Pointer {
    fn read(data_dir: &Path) -> Option<Self> {
        let text = fs::read_to_string(data_dir.join(STORE)).ok()?;
        let (epoch, folder) = text.strip_prefix(HEADING)?.trim_matches('\n').split_once('\n')?;
        Some(Self { epoch: epoch.parse().ok()?, folder: folder.into() })
    }

    fn replace_store_in(&self, data_dir: &Path) -> std::io::Result<()> {
        let (store, draft) = (data_dir.join(STORE), data_dir.join("store.pointer"));
        let mut file = File::create(&draft)?;
        writeln!(file, "{HEADING}\n{}\n{}", self.epoch, self.folder.display())?;
        file.sync_all()?;
        if store.is_dir() {
            let aside = data_dir.join(format!("{MOVED_ASIDE}-{}", self.epoch));
            fs::rename(&store, &aside)?;
            tracing::warn!(old_store = %aside.display(), "the restored store replaces this one, which can be deleted");
        }
        fs::rename(draft, store)?;
        File::open(data_dir)?.sync_all()
    }
}

/// The value of `--data-dir`, or the folder that a restore has replaced it with.
pub fn following() -> impl TypedValueParser<Value = PathBuf> {
    let next = |folder: &PathBuf| Some(folder.join(Pointer::read(folder)?.folder));
    PathBufValueParser::new().map(move |data_dir| {
        std::iter::successors(Some(data_dir.clone()), next).take(100).last().unwrap_or(data_dir)
    })
}

/// The epoch to serve `data_dir` under: `flag`, unless this folder was restored under a higher one.
pub fn epoch(data_dir: &Path, flag: u64) -> u64 {
    let Some((outer, name)) = outer_folder(data_dir) else { return flag };
    let pointer = Pointer::read(&outer).filter(|it| it.folder == name && it.epoch > flag);
    let Some(Pointer { epoch, .. }) = pointer else { return flag };
    tracing::warn!(
        "the settings are from before a restore, so keywell uses --data-dir {} and --restore-epoch {epoch}: put those into them",
        outer.join(name).display()
    );
    epoch
}

/// Points the stores that the restored one in `data_dir` replaces to it.
pub fn take_over(data_dir: &Path, epoch: u64) -> anyhow::Result<()> {
    let Some((outer, name)) = outer_folder(data_dir).filter(|_| epoch > 0) else { return Ok(()) };
    let pointer = Pointer::read(&outer);
    let was_cut_short = outer.join(format!("{MOVED_ASIDE}-{epoch}")).exists();
    let current = pointer.as_ref().map_or(outer.clone(), |pointer| outer.join(&pointer.folder));
    let is_newer = pointer.as_ref().is_none_or(|pointer| pointer.epoch < epoch);
    // Beside a store that still serves, this one is only a trial of the backup.
    if !(pointer.is_some() || outer.join(STORE).join("journal").exists() || was_cut_short)
        || !is_newer
        || EmbeddedStore::is_open_elsewhere(&current.join(STORE))
    {
        return Ok(());
    }
    let replace = || {
        if pointer.is_some_and(|pointer| pointer.folder != name) && current.exists() {
            Pointer { epoch, folder: Path::new("..").join(&name) }.replace_store_in(&current)?;
        }
        Pointer { epoch, folder: name.clone() }.replace_store_in(&outer)
    };
    replace().with_context(|| format!("can't retire the store in {}", outer.display()))
}

fn outer_folder(data_dir: &Path) -> Option<(PathBuf, PathBuf)> {
    let data_dir = data_dir.canonicalize().ok()?;
    Some((data_dir.parent()?.into(), data_dir.file_name()?.into()))
}
