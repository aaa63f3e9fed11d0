//! The bytes of a journal segment: a header, then numbered and checksummed frames.

use std::ops::RangeInclusive;

use keywell_domain::{FormatError, Reader};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const FORMAT_VERSION: u8 = 1;
/// The format version, a salt, and their checksum.
pub const SEGMENT_HEADER_BYTES: usize = 17;
/// A checksum of the rest, the sequence number, and the payload's length.
pub const FRAME_HEADER_BYTES: usize = 20;

/// What a segment holds.
pub struct Frames<'a> {
    /// In order, from the segment's first frame on.
    pub payloads: Vec<&'a [u8]>,
    /// Something other than zeros follows them.
    pub is_torn: bool,
}

/// `salt` seeds the frames' checksums, so that no uploaded bytes can pass for a frame.
pub fn header(salt: u64) -> Vec<u8> {
    let mut header = [&[FORMAT_VERSION][..], &salt.to_le_bytes()].concat();
    header.extend(xxh3_64(&header).to_le_bytes());
    header
}

/// Fills in the first [`FRAME_HEADER_BYTES`] of `frame`, before its payload.
pub fn seal(frame: &mut [u8], sequence: u64, salt: u64) -> std::io::Result<()> {
    let length = u32::try_from(frame.len() - FRAME_HEADER_BYTES).map_err(std::io::Error::other)?;
    frame[8..16].copy_from_slice(&sequence.to_le_bytes());
    frame[16..20].copy_from_slice(&length.to_le_bytes());
    let checksum = xxh3_64_with_seed(&frame[8..], salt);
    frame[..8].copy_from_slice(&checksum.to_le_bytes());
    Ok(())
}

/// The frames from `first` up to `next_first`, where the next segment takes over.
///
/// A crash can tear only the last frame, so a bad one before a good one is an error.
pub fn read(segment: &[u8], first: u64, next_first: Option<u64>) -> Result<Frames<'_>, String> {
    let salt = read_header(segment).map_err(|error| error.to_string())?;
    let (mut rest, mut sequence) = (&segment[SEGMENT_HEADER_BYTES..], first);
    let mut payloads = Vec::new();
    while Some(sequence) != next_first {
        let Some(payload) = read_frame(rest, salt, sequence..=sequence) else {
            let later = sequence + 1..=sequence + rest.len() as u64;
            if (0..rest.len())
                .any(|start| read_frame(&rest[start..], salt, later.clone()).is_some())
            {
                return Err(format!("entry {sequence} fails its checksum"));
            }
            return Ok(Frames { payloads, is_torn: rest.iter().any(|byte| *byte != 0) });
        };
        rest = &rest[FRAME_HEADER_BYTES + payload.len()..];
        payloads.push(payload);
        sequence += 1;
    }
    Ok(Frames { payloads, is_torn: false })
}

fn read_header(bytes: &[u8]) -> Result<u64, FormatError> {
    let mut reader = Reader::new(bytes);
    reader.format_version(FORMAT_VERSION)?;
    let salt = u64::from_le_bytes(*reader.array()?);
    if u64::from_le_bytes(*reader.array()?) != xxh3_64(&bytes[..9]) {
        return Err(FormatError::Damaged("its header"));
    }
    Ok(salt)
}

fn read_frame(bytes: &[u8], salt: u64, expected: RangeInclusive<u64>) -> Option<&[u8]> {
    let mut reader = Reader::new(bytes);
    let checksum = u64::from_le_bytes(*reader.array().ok()?);
    let sequence = u64::from_le_bytes(*reader.array().ok()?);
    let length = u32::from_le_bytes(*reader.array().ok()?) as usize;
    let payload = reader.rest().get(..length).filter(|_| expected.contains(&sequence))?;
    let intact = xxh3_64_with_seed(&bytes[8..FRAME_HEADER_BYTES + length], salt) == checksum;
    intact.then_some(payload)
}
