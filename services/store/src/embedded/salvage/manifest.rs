//! fjall's list of one table's files.

use std::{
    fs::{self, File},
    io::{self, Cursor, Write},
    path::{Path, PathBuf},
};

use keywell_domain::{FormatError, Reader};
use xxhash_rust::xxh3::xxh3_128;

use crate::embedded::files::replace_file;

const FILES_SECTION: &[u8] = b"tables";
/// Names the manifest that counts.
const CURRENT: &str = "current";

#[derive(Clone, Copy)]
pub struct Listed {
    pub id: u64,
    pub checksum: u128,
    /// Added to the sequence number of each row.
    pub base: u64,
}

/// Files whose keys don't overlap, in order.
pub type Run = Vec<Listed>;

pub struct Manifest {
    folder: PathBuf,
    id: u64,
    sections: Vec<(Vec<u8>, Vec<u8>)>,
    /// Levels and their runs both go from new to old.
    pub levels: Vec<Vec<Run>>,
}

impl Manifest {
    pub fn read(folder: &Path) -> io::Result<Self> {
        let current = fs::read(folder.join(CURRENT))?;
        let id = u64::from_le_bytes(*Reader::new(&current).array().map_err(io::Error::other)?);
        let bytes = fs::read(folder.join(format!("v{id}")))?;
        let archive = sfa::Reader::from_reader(&mut Cursor::new(&bytes));
        let mut sections = Vec::new();
        for section in archive.map_err(io::Error::other)?.toc().iter() {
            let content = bytes.iter().skip(section.pos() as usize).take(section.len() as usize);
            sections.push((section.name().to_vec(), Vec::from_iter(content.copied())));
        }
        let files = sections.iter().find(|(name, _)| name == FILES_SECTION);
        let files = files.map_or(&[][..], |(_, files)| files);
        // The number of runs was cut to a byte. Only the right guess ends with the section.
        let mut guesses = (0..files.len()).step_by(256);
        let levels = guesses.find_map(|uncounted| read_levels(files, uncounted).ok());
        let levels = levels.ok_or_else(|| io::Error::other("a list of files is damaged"))?;
        Ok(Self { folder: folder.into(), id, sections, levels })
    }

    pub fn files(&self) -> impl Iterator<Item = &Listed> {
        self.levels.iter().flatten().flatten()
    }

    pub fn path_of(&self, id: u64) -> PathBuf {
        self.folder.join("tables").join(id.to_string())
    }

    /// Durably becomes the table's list. fjall deletes the files that it no longer names.
    pub fn commit(&mut self) -> io::Result<()> {
        let (mut bytes, levels) = (Cursor::new(Vec::new()), self.encode_levels()?);
        let mut archive = sfa::Writer::from_writer(&mut bytes);
        for (name, content) in &self.sections {
            archive.start(name.clone())?;
            archive.write_all(if name == FILES_SECTION { &levels } else { content })?;
        }
        archive.finish().map_err(io::Error::other)?;
        let (bytes, id) = (bytes.into_inner(), self.id + 1);
        File::open(self.folder.join("tables"))?.sync_all()?;
        replace_file(&self.folder.join(format!("v{id}")), |file| file.write_all(&bytes))?;
        let current = [&id.to_le_bytes()[..], &xxh3_128(&bytes).to_le_bytes(), &[0]].concat();
        replace_file(&self.folder.join(CURRENT), |file| file.write_all(&current))?;
        self.id = id;
        Ok(())
    }

    fn encode_levels(&self) -> io::Result<Vec<u8>> {
        let mut out = vec![self.levels.len() as u8];
        for level in &self.levels {
            out.push(u8::try_from(level.len()).map_err(io::Error::other)?);
            for run in level {
                out.extend((run.len() as u32).to_le_bytes());
                for Listed { id, checksum, base } in run {
                    out.extend(id.to_le_bytes());
                    out.push(0);
                    out.extend(checksum.to_le_bytes());
                    out.extend(base.to_le_bytes());
                }
            }
        }
        Ok(out)
    }
}

/// The first level has `uncounted` more runs than it says.
fn read_levels(bytes: &[u8], mut uncounted: usize) -> Result<Vec<Vec<Run>>, FormatError> {
    let (mut reader, mut levels) = (Reader::new(bytes), Vec::new());
    for _ in 0..reader.byte()? {
        let runs = 0..usize::from(reader.byte()?) + std::mem::take(&mut uncounted);
        levels.push(runs.map(|_| read_run(&mut reader)).collect::<Result<_, _>>()?);
    }
    let is_whole = !levels.is_empty() && reader.rest().is_empty();
    is_whole.then_some(levels).ok_or(FormatError::Damaged("a list of files"))
}

fn read_run(reader: &mut Reader<'_>) -> Result<Run, FormatError> {
    let files = (0..u32::from_le_bytes(*reader.array()?)).map(|_| {
        let id = u64::from_le_bytes(*reader.array()?);
        if reader.byte()? != 0 {
            return Err(FormatError::Damaged("the kind of a checksum"));
        }
        let checksum = u128::from_le_bytes(*reader.array()?);
        Ok(Listed { id, checksum, base: u64::from_le_bytes(*reader.array()?) })
    });
    files.collect()
}
