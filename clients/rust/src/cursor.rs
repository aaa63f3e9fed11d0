//! Where a count watcher keeps its place.

use std::{io::ErrorKind, path::PathBuf};

use tokio::{fs, io::AsyncWriteExt};

use crate::BoxError;

/// Keeps one watcher's cursor. An older one only brings some changes again.
pub trait CursorStore {
    /// The last that was saved, or nothing.
    fn load(&mut self) -> impl Future<Output = Result<Vec<u8>, BoxError>> + Send;

    /// Replaces it. This is called up to twenty times a second.
    fn save(&mut self, cursor: &[u8]) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// A cursor in a file, which is replaced in one step. Its folder must exist.
#[derive(Clone, Debug)]
pub struct CursorFile(pub PathBuf);

impl CursorFile {
    fn naming(&self, error: &std::io::Error) -> BoxError {
        format!("{}: {error}", self.0.display()).into()
    }
}

impl CursorStore for CursorFile {
    async fn load(&mut self) -> Result<Vec<u8>, BoxError> {
        match fs::read(&self.0).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            read => read.map_err(|error| self.naming(&error)),
        }
    }

    async fn save(&mut self, cursor: &[u8]) -> Result<(), BoxError> {
        let draft = self.0.with_added_extension("new");
        let replace = async {
            let mut file = fs::File::create(&draft).await?;
            file.write_all(cursor).await?;
            file.flush().await?;
            file.sync_data().await?;
            fs::rename(&draft, &self.0).await
        };
        replace.await.map_err(|error| self.naming(&error))
    }
}
