//! The grammar of IDs, exactly as the spec has it: ruma's is narrower for ports and addresses.

use ruma_common::ID_MAX_BYTES;

/// Whatever follows the first colon.
pub fn domain_of(id: &str) -> Option<&str> {
    id.split_once(':').map(|(_, domain)| domain)
}

/// Historical ones too, which every server must accept.
pub fn is_user_id(id: &str) -> bool {
    let parts = id.strip_prefix('@').and_then(|rest| rest.split_once(':'));
    id.len() <= ID_MAX_BYTES
        && parts.is_some_and(|(name, domain)| !name.contains('\0') && is_server_name(domain))
}

pub fn is_server_name(name: &str) -> bool {
    let is_port = |port: &str| is_run(port, 1..=5, |it| it.is_ascii_digit());
    let host = name.rsplit_once(':').filter(|(_, port)| is_port(port)).map_or(name, |it| it.0);
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => {
            is_run(address, 2..=45, |it| it.is_ascii_hexdigit() || b":.".contains(&it))
        }
        None => is_run(host, 1..=255, |it| it.is_ascii_alphanumeric() || b"-.".contains(&it)),
    }
}

fn is_run(text: &str, length: std::ops::RangeInclusive<usize>, fits: fn(u8) -> bool) -> bool {
    length.contains(&text.len()) && text.bytes().all(fits)
}
