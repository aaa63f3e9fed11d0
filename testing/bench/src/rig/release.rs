//! The earlier build that this one is held against.

use std::path::PathBuf;

use anyhow::Result;

use super::{Target, existing, programs, variable};

const USUAL_COMMIT: &str = "06d6b2d";
/// It had neither logs nor group commits, and some targets are multiples of its rates.
const FIRST_COMMIT: &str = "c083baa";

pub struct Release {
    pub binary: PathBuf,
    pub is_first: bool,
}

impl Release {
    /// Builds it, unless a binary is named or was built before.
    pub async fn find() -> Result<Self> {
        let commit = variable("KEYWELL_BENCH_RELEASE_COMMIT")?.unwrap_or(USUAL_COMMIT.to_owned());
        let binary = match variable::<PathBuf>("KEYWELL_BENCH_RELEASE_BINARY")? {
            Some(path) => existing(&path)?,
            None => {
                eprintln!("Building commit {commit}, unless that was done before");
                let line = "source scripts/lib/release.sh; release_binary \"$1\"";
                programs::shell(line, &[commit.as_ref()]).await?.into()
            }
        };
        println!("The release is {}", binary.display());
        Ok(Self { binary, is_first: commit.starts_with(FIRST_COMMIT) })
    }

    /// For a rate over the release's: this multiple of the first release, or level with a later one.
    pub fn target(&self, over_first: f64) -> Target {
        Target::AtLeast(if self.is_first { over_first } else { 0.95 })
    }
}
