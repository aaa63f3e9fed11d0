//! What operators need to know of a certificate. Nothing here decides whether to trust it.

use std::time::{Duration, SystemTime};

use der::{
    Decode, Reader, SliceReader, Tag, Tagged,
    asn1::{AnyRef, GeneralizedTime, UtcTime},
};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// Automatic renewal comes earlier than this, for all but short-lived certificates.
const SOON: Duration = Duration::from_secs(14 * DAY.as_secs());

/// The parts of an X.509 certificate that explain a refusal.
#[derive(Clone, Copy)]
pub struct Certificate {
    /// Its issuer is its subject.
    pub is_self_signed: bool,
    not_before: der::DateTime,
    not_after: der::DateTime,
}

impl Certificate {
    /// `None` if these bytes are no certificate in DER.
    pub fn parse(der: &[u8]) -> Option<Self> {
        let signed = *parts(AnyRef::from_der(der).ok()?)?.first()?;
        let fields = parts(signed)?;
        let sequences = Vec::from_iter(fields.into_iter().filter(|it| it.tag() == Tag::Sequence));
        let [_algorithm, issuer, validity, subject, ..] = sequences[..] else { return None };
        let [not_before, not_after] = parts(validity)?[..] else { return None };
        Some(Self {
            is_self_signed: issuer == subject,
            not_before: time(not_before)?,
            not_after: time(not_after)?,
        })
    }

    /// What is wrong with its dates, or will be within two weeks.
    pub fn date_warning(&self) -> Option<String> {
        let now = SystemTime::UNIX_EPOCH.elapsed().ok()?;
        let Self { not_before, not_after, .. } = self;
        match not_after.unix_duration().checked_sub(now) {
            None => Some(format!("expired on {not_after}")),
            Some(_) if now < not_before.unix_duration() => {
                Some(format!("is not valid before {not_before}"))
            }
            Some(left) if left < SOON => Some(format!("expires soon, on {not_after}")),
            Some(_) => None,
        }
    }
}

/// Whether these bytes are a certificate, a key or a bundle in binary.
pub(crate) fn is_der(bytes: &[u8]) -> bool {
    let first = SliceReader::new(bytes).and_then(|mut reader| AnyRef::decode(&mut reader));
    first.is_ok_and(|first| first.tag() == Tag::Sequence && parts(first).is_some())
}

fn parts(sequence: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    let (mut reader, mut parts) = (SliceReader::new(sequence.value()).ok()?, Vec::new());
    while !reader.is_finished() {
        parts.push(AnyRef::decode(&mut reader).ok()?);
    }
    Some(parts)
}

fn time(value: AnyRef<'_>) -> Option<der::DateTime> {
    let short = value.decode_as::<UtcTime>().map(|time| time.to_date_time());
    short.or_else(|_| value.decode_as::<GeneralizedTime>().map(|time| time.to_date_time())).ok()
}
