//! Reads small text files as editors save them.

use std::{fs::File, io::Read, path::Path};

const MAX_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[error("can't read {path}: {problem}")]
pub struct TextFileError {
    path: String,
    problem: String,
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark, with LF line ends.
pub fn read(path: &Path) -> Result<String, TextFileError> {
    read_with(path, decode)
}

/// A file of tokens or keys, without its comments: a `#` starts one at the start of a line, or
/// after a space. Each line keeps its number.
pub fn read_without_comments(path: &Path) -> Result<String, TextFileError> {
    let line = |line: &str| {
        let words = line.split_inclusive(char::is_whitespace);
        let kept: String = words.take_while(|word| !word.starts_with('#')).collect();
        format!("{}\n", kept.trim_end())
    };
    Ok(read(path)?.lines().map(line).collect())
}

pub(crate) fn read_with(
    path: &Path,
    decode: impl Fn(&[u8]) -> Result<String, String>,
) -> Result<String, TextFileError> {
    let failed = |problem: String| TextFileError { path: path.display().to_string(), problem };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| failed(error.to_string()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(failed("it is larger than 1 MiB".into()));
    }
    let text = decode(&bytes).map_err(failed)?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The text of these bytes, or what is wrong with them.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, encoding, is_broken) = encoding_rs::UTF_8.decode(bytes);
    if is_broken {
        let line = text.lines().take_while(|line| !line.contains('\u{fffd}')).count() + 1;
        return Err(format!("line {line} is not {}: save the file as UTF-8", encoding.name()));
    }
    if text.contains('\0') {
        return Err("it has NUL bytes, as UTF-16 and UTF-32 do: save it as UTF-8".into());
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
