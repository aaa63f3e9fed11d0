//! The rules for one-time keys, and their stored format.
//!
//! This crate is pure: no I/O, no clock, no randomness. A [`Record`] is opened from stored
//! [`Cells`], takes uploads and claims, and yields a [`Change`] for a store to apply
//! conditionally. Both stores and both transports share it, so each rule exists once.

mod algorithm;
mod answer_size;
mod counts;
mod device;
mod device_keys;
mod format;
mod key;
mod lenient;
mod limits;
mod plain;
mod record;
mod rejection;
mod signature;
mod upload;

pub use self::{
    algorithm::Algorithm,
    answer_size::{answer_bytes, largest_answer_bytes},
    counts::Counts,
    device::DeviceRef,
    device_keys::DeviceKeys,
    format::{
        cells::{Cells, Change, HeadBytes, Listing, Version},
        head::Head,
        stock_generation,
        wire::{FormatError, LOST, Reader, put_bytes, put_varint},
    },
    key::{Key, write_json_string},
    lenient::decode_leniently,
    limits::Limits,
    plain::{Plain, without_private_name},
    record::{
        Claim, Claimed, FallbackReport, History, IssuedKey, KeySet, KeyState, Legacy, OpenError,
        Parcel, Record, Uploaded,
    },
    rejection::Rejection,
    signature::{PublicKey, Verifier},
    upload::Upload,
};
