//! A transaction's JSON.

pub mod body;
pub mod letters;
pub mod split;

pub fn unencodable(error: serde_json::Error) -> keywell_store::StoreError {
    keywell_store::StoreError::new(format_args!("can't encode a value: {error}"))
}
