//! Tells a store from a copy of its folder.
//!
//! The file `home` holds its own inode and birth time, which no copy of it has. It is made anew
//! after each checkpoint, so that a copy which is written over the same files shows too.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::SystemTime,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::files::replace_file;
use crate::{Context, Result};

/// Each is `None` where a remount, or another machine, may see another value.
#[derive(Serialize, Deserialize)]
struct Place {
    inode: Option<u64>,
    born: Option<SystemTime>,
}

impl Place {
    fn of(file: &File) -> io::Result<Self> {
        let (metadata, (keeps_inodes, keeps_birth_times)) = (file.metadata()?, trust_in(file)?);
        Ok(Self {
            inode: keeps_inodes.then(|| metadata.ino()),
            born: metadata.created().ok().filter(|_| keeps_birth_times),
        })
    }

    fn may_be(&self, other: &Self) -> bool {
        self.inode.zip(other.inode).is_none_or(|(own, other)| own == other)
            && self.born.zip(other.born).is_none_or(|(own, other)| own == other)
    }
}

/// Whether the file system is known to keep inodes, and birth times.
#[cfg(target_os = "linux")]
fn trust_in(file: &File) -> io::Result<(bool, bool)> {
    Ok(match rustix::fs::fstatfs(file)?.f_type as u32 {
        // ext4, XFS, Btrfs, ZFS, F2FS and tmpfs
        0xef53 | 0x5846_5342 | 0x9123_683e | 0x2fc1_2fc1 | 0xf2f5_2010 | 0x0102_1994 => {
            (true, true)
        }
        // overlayfs, NFS, CephFS and both kinds of SMB
        0x794c_7630 | 0x6969 | 0x00c3_6400 | 0xff53_4d42 | 0xfe53_4d42 => (false, true),
        _ => (false, false),
    })
}

#[cfg(not(target_os = "linux"))]
fn trust_in(file: &File) -> io::Result<(bool, bool)> {
    let name = rustix::fs::fstatfs(file)?.f_fstypename.map(|letter| letter as u8);
    Ok((name.starts_with(b"apfs"), name.starts_with(b"apfs")))
}

pub struct Home {
    path: Mutex<PathBuf>,
    is_a_copy: AtomicBool,
}

impl Home {
    /// A store that has no such file yet is at home where it is.
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join("home");
        let is_a_copy =
            path.exists() && !is_in_place(&path).context("can't read the file `home`")?;
        let home = Self { path: Mutex::new(path), is_a_copy: is_a_copy.into() };
        home.renew();
        Ok(home)
    }

    pub fn is_a_copy(&self) -> bool {
        self.is_a_copy.load(SeqCst)
    }

    pub fn settle(&self) -> Result<()> {
        let describe = |file: &mut File| {
            let place = serde_json::to_vec(&Place::of(file)?)?;
            file.write_all(&place)
        };
        replace_file(&self.path.lock(), describe).context("can't write the file `home`")?;
        self.is_a_copy.store(false, SeqCst);
        Ok(())
    }

    /// After a failure the file that is there still holds.
    pub fn renew(&self) {
        if !self.is_a_copy()
            && let Err(error) = self.settle()
        {
            tracing::debug!(%error, "the store's place stays as it was noted");
        }
    }
}

fn is_in_place(path: &Path) -> io::Result<bool> {
    let (noted, found) = (fs::read(path)?, Place::of(&File::open(path)?)?);
    Ok(serde_json::from_slice(&noted).is_ok_and(|noted| found.may_be(&noted)))
}
