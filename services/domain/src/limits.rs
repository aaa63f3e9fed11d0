//! The bounds on what a request may carry and a device may hold.

use crate::Rejection;

/// Each field is a flag of `keywell serve`, and each refusal names that flag.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub keys_per_device: u32,
    pub claim_devices: usize,
    pub claim_keys: u32,
    /// The keys that one claim gets from all of its devices, with their IDs.
    pub claim_answer_bytes: usize,
    pub key_bytes: usize,
    pub key_id_bytes: usize,
    pub user_id_bytes: usize,
    pub device_id_bytes: usize,
    pub json_depth: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        keys_per_device: 500,
        claim_devices: 50_000,
        claim_keys: 100,
        claim_answer_bytes: Self::usual_claim_answer_bytes(50_000),
        key_bytes: 4096,
        key_id_bytes: 255,
        user_id_bytes: 255,
        device_id_bytes: 512,
        json_depth: 128,
    };
    pub const MOST_KEYS_PER_DEVICE: u32 = 5000;
    /// The spent keys that a device remembers under any `keys_per_device`.
    pub const LEAST_REMEMBERED: usize = 500;
    /// Algorithms of which one device has keys.
    pub const ALGORITHMS: usize = 8;
    /// A Matrix event's limit, since device keys travel between servers like one.
    pub const DEVICE_KEYS_BYTES: usize = 65_536;
    /// The keys of one device, so that its record always fits one database write.
    pub const DEVICE_BYTES: usize = 4 << 20;

    /// Room for five usual keys and a fallback key from each of `devices`, and at least for all
    /// that one device can hold.
    pub const fn usual_claim_answer_bytes(devices: usize) -> usize {
        let (usual, least) = (devices.saturating_mul(2 << 10), 2 * Self::DEVICE_BYTES);
        if usual > least { usual } else { least }
    }

    /// How many spent keys of each algorithm a device remembers, and how many fallback keys.
    pub fn remembered_keys(&self) -> usize {
        Self::LEAST_REMEMBERED.max(self.keys_per_device as usize)
    }

    /// Refuses JSON that nests too deep. Parsers don't count the levels that they only skip.
    pub fn check_json_depth(&self, json: &[u8]) -> Result<(), Rejection> {
        let mut depth = 0usize;
        let mut bytes = json.iter();
        while let Some(byte) = bytes.next() {
            match byte {
                b'"' => {
                    while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
                        bytes.next();
                    }
                }
                b'[' | b'{' if depth == self.json_depth => {
                    return Err(Rejection::Malformed(format!(
                        "The JSON nests deeper than {depth} levels (--max-json-depth)"
                    )));
                }
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        Ok(())
    }
}

pub(crate) fn check_length(
    what: &str,
    text: &str,
    limit: usize,
    flag: &str,
) -> Result<(), Rejection> {
    if text.len() <= limit {
        return Ok(());
    }
    Err(Rejection::TooLarge(format!(
        "{what} has {} bytes, over the limit of {limit} ({flag})",
        text.len()
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depth_counts_brackets_outside_strings_only() {
        let limits = Limits { json_depth: 2, ..Limits::DEFAULT };
        assert!(limits.check_json_depth(br#"{"a\"[[[":["\\",1],"b":{}}"#).is_ok());
        assert!(limits.check_json_depth(br#"{"a\\":[[]]}"#).is_err());
    }
}
