//! A journal segment with damage. The input is the damage, then each payload after a `|`.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use keywell_store::embedded::framing::{self, FRAME_HEADER_BYTES};

const FIRST: u64 = 7;

pub fn run(data: &[u8]) -> bool {
    // With a fixed salt the fuzzer could learn a checksum, which no client can.
    let salt = BuildHasherDefault::<DefaultHasher>::new().hash_one(data);
    let mut parts = data.split(|byte| *byte == b'|');
    let (damage, payloads) = (parts.next().unwrap(), Vec::from_iter(parts));
    let (mut written, mut spans) = (framing::header(salt), Vec::new());
    for (sequence, payload) in (FIRST..).zip(&payloads) {
        let start = written.len();
        written.extend([0; FRAME_HEADER_BYTES].iter().chain(*payload));
        framing::seal(&mut written[start..], sequence, salt).unwrap();
        spans.push(start..written.len());
    }
    let mut segment = written.clone();
    damage.as_chunks().0.iter().for_each(|step| spoil(&mut segment, *step));

    let is_intact =
        |span: &std::ops::Range<usize>| segment.get(span.clone()) == Some(&written[span.clone()]);
    let good = spans.iter().take_while(|span| is_intact(span)).count();
    let is_readable =
        is_intact(&(0..framing::SEGMENT_HEADER_BYTES)) && !spans[good..].iter().any(is_intact);
    let read = framing::read(&segment, FIRST, None).ok().map(|frames| frames.payloads);
    assert_eq!(read.as_deref(), is_readable.then(|| &payloads[..good]));
    is_readable && good > 0
}

fn spoil(segment: &mut Vec<u8>, [kind, high, low, value]: [u8; 4]) {
    let at = usize::from(u16::from_be_bytes([high, low])) % (segment.len() + 1);
    match kind % 4 {
        0 => segment.get_mut(at).into_iter().for_each(|byte| *byte ^= value),
        1 => segment[at..].iter_mut().take(value.into()).for_each(|byte| *byte = 0),
        2 => segment.truncate(at),
        _ => segment.extend(std::iter::repeat_n(value, low.into())),
    }
}
