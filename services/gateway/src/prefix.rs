//! Whether a path stays under a prefix, however a server on the way reads it.

use std::str::FromStr;

use percent_encoding::{percent_decode, percent_decode_str};

/// What keywell answers or routes itself.
const OWN: [&str; 6] = [
    "/_matrix/client/",
    "/_matrix/media/",
    "/_matrix/app/",
    "/transactions/",
    "/users/",
    "/rooms/",
];
/// Each server on the way may decode once more.
const MAX_DECODINGS: usize = 8;

/// A further path under which requests go to the homeserver.
#[derive(Clone, Debug)]
pub struct ProxiedPrefix(String);

impl FromStr for ProxiedPrefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = text.trim().trim_end_matches('/');
        let is_plain = |segment: &str| {
            segment.bytes().any(|byte| byte != b'.')
                && segment.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._~".contains(&it))
        };
        if !prefix.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_plain)) {
            return Err("expected the start of a path, with no wildcard, such as /_synapse/admin");
        }
        let folder = format!("{}/", prefix.to_ascii_lowercase());
        if OWN.iter().any(|own| own.starts_with(&folder) || folder.starts_with(own)) {
            return Err("keywell routes client, media and appservice paths itself: \
                        name only others, such as /_synapse/admin");
        }
        Ok(Self(prefix.into()))
    }
}

impl ProxiedPrefix {
    /// By whole segments, and never with a `..` in any spelling.
    pub(crate) fn covers(&self, path: &str) -> bool {
        path.strip_prefix(&self.0).is_some_and(|rest| {
            (rest.is_empty() || rest.starts_with('/'))
                && percent_decode_str(rest).decode_utf8().is_ok()
                && rest.split('/').all(|segment| step(segment).is_some_and(|step| step >= 0))
        })
    }
}

/// False if a server that resolves `..` could leave the prefix, for an admin API say. A state key
/// may well be `..`, so that alone is allowed.
pub fn stays_inside(rest: &str) -> bool {
    let descend = |depth: usize, segment| depth.checked_add_signed(step(segment)?);
    rest.split('/').try_fold(0, descend).is_some()
}

/// How far down a segment leads at least. An encoded slash may or may not divide it, so it
/// counts only on the way up.
fn step(segment: &str) -> Option<isize> {
    let mut decoded = fully_decoded(segment)?;
    decoded.retain(|byte| *byte > b' ');
    let pieces = decoded.split(|byte| b"/\\".contains(byte));
    let names = pieces.filter_map(|piece| piece.split(|byte| b";?#".contains(byte)).next());
    let (mut up, mut down) = (0, 0);
    for name in names {
        match name {
            b".." => up += 1,
            b"." | b"" => {}
            _ => down = 1,
        }
    }
    Some(if up > 0 { -up } else { down })
}

fn fully_decoded(segment: &str) -> Option<Vec<u8>> {
    let mut bytes = segment.as_bytes().to_vec();
    for _ in 0..MAX_DECODINGS {
        let decoded = Vec::from_iter(percent_decode(&bytes));
        if decoded.len() == bytes.len() {
            return Some(bytes);
        }
        bytes = decoded;
    }
    None
}
