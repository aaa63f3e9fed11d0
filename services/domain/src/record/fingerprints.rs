//! A bounded list of the keys that a device remembers.

use crate::{Limits, format::entry::Fingerprint};

/// Keeps a place among the spent keys.
const VACANT: Fingerprint = 0;

/// Adds to a list of fingerprints, and drops the oldest. The list never gets shorter, so a replica
/// with a lower key cap forgets nothing early. For that, a device that holds more keys than every
/// replica remembers gets its whole length at once.
pub(super) fn remember(
    memory: &mut Vec<Fingerprint>,
    values: impl IntoIterator<Item = Fingerprint>,
    held: usize,
    limits: &Limits,
) {
    let length = limits.remembered_keys().max(memory.len()).max(held);
    if held > Limits::LEAST_REMEMBERED {
        memory.splice(..0, std::iter::repeat_n(VACANT, length - memory.len()));
    }
    memory.extend(values);
    memory.drain(..memory.len().saturating_sub(length));
}
