//! A transaction's JSON.

pub mod body;
pub mod letters;
pub mod mentions;
pub mod merge;
pub mod pieces;

pub fn unencodable(error: impl std::fmt::Display) -> keywell_store::StoreError {
    keywell_store::StoreError::new(format_args!("can't encode a value: {error}"))
}
