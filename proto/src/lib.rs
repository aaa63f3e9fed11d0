//! keywell's gRPC messages, clients and server traits, generated from `proto/keywell/`.

mod codec;

#[doc(hidden)]
pub use self::codec::fields as count_fields;

/// The `keywell.v1` package.
#[allow(missing_docs, clippy::all, clippy::too_many_lines)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/keywell.v1.rs"));
}

/// The encoded `FileDescriptorSet` of the package, for server reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
