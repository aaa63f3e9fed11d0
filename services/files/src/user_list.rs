//! Reads a list of user IDs of any length, as editors and `psql` save it.

use std::io::{self, BufReader, Read};

use encoding_rs_io::DecodeReaderBytes;

/// Far over the longest user ID.
const MAX_LINE_BYTES: usize = 2000;

/// Each line that stands for a user, without what surrounds it. It need not be a valid ID.
pub fn entries(input: impl Read) -> impl Iterator<Item = io::Result<String>> {
    let (mut bytes, mut is_first) = (BufReader::new(DecodeReaderBytes::new(input)).bytes(), true);
    let lines = std::iter::from_fn(move || {
        let mut line = Vec::new();
        loop {
            match bytes.next() {
                None if line.is_empty() => return None,
                None | Some(Ok(b'\n' | b'\r')) => return Some(Ok(line)),
                Some(Ok(0)) => {
                    return Some(Err(io::Error::other("it has NUL bytes: save it as UTF-8")));
                }
                Some(Ok(byte)) => line.extend((line.len() < MAX_LINE_BYTES).then_some(byte)),
                Some(Err(error)) => return Some(Err(error)),
            }
        }
    });
    lines.filter_map(move |line| {
        let entry = |line: Vec<u8>| {
            let line = String::from_utf8_lossy(&line);
            let entry =
                line.trim_matches(|it: char| it.is_whitespace() || "\u{feff}\"|,".contains(it));
            let is_rule = entry.chars().all(|it| "-+".contains(it));
            let is_footer = entry.starts_with('(') && entry.ends_with(')');
            if is_rule || is_footer || entry.starts_with('#') {
                return None;
            }
            let is_heading = std::mem::take(&mut is_first) && !entry.contains(['@', ':']);
            (!is_heading).then(|| entry.to_owned())
        };
        line.map(entry).transpose()
    })
}
