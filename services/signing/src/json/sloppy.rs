//! Base64 in what other servers send. The spec leaves open what to make of a sloppy text, so this
//! makes of it what Synapse does.

/// Takes both alphabets, and skips any other ASCII. Padding that completes a group ends the text.
pub fn decode_sloppily(text: &str) -> Option<Vec<u8>> {
    if !text.is_ascii() {
        return None;
    }
    let padding = std::iter::repeat_n(b'=', text.len().wrapping_neg() % 4);
    let (mut decoded, mut bits) = (Vec::with_capacity(text.len()), 0_u32);
    let (mut in_group, mut pads) = (0, 0);
    for byte in text.bytes().chain(padding) {
        let digit = match byte {
            b'A'..=b'Z' => byte - b'A',
            b'a'..=b'z' => byte - b'a' + 26,
            b'0'..=b'9' => byte - b'0' + 52,
            b'+' | b'-' => 62,
            b'/' | b'_' => 63,
            b'=' if in_group >= 2 && in_group + pads == 3 => return Some(decoded),
            _ => {
                pads += u32::from(byte == b'=' && in_group >= 2);
                continue;
            }
        };
        (bits, in_group, pads) = (bits << 6 | u32::from(digit), (in_group + 1) % 4, 0);
        if in_group != 1 {
            decoded.push((bits >> ((4 - in_group) % 4 * 2)) as u8);
        }
    }
    (in_group == 0).then_some(decoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_decodes_what_synapse_does() {
        for (text, decoded) in [
            ("Zm9vYg", Some(&b"foob"[..])),
            ("Zm9vYmE===", Some(b"fooba")),
            ("Zm9v\n!!!Yg", Some(b"foob")),
            ("-_8", Some(&[251, 255])),
            ("!", Some(b"")),
            ("Zm9vY", None),
            ("Zm9v!!Yg", None),
            ("Zm9vé", None),
        ] {
            assert_eq!(decode_sloppily(text).as_deref(), decoded, "{text:?}");
        }
    }
}
