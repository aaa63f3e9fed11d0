//! What operators need to know of a certificate. Nothing here decides whether to trust it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use humantime::format_rfc3339_seconds;
use x509_parser::{
    asn1_rs::{Any, FromDer, Sequence},
    nom::Parser,
    prelude::{ASN1Time, X509CertificateParser},
};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// Automatic renewal comes earlier than this, for all but short-lived certificates.
const SOON: Duration = Duration::from_secs(14 * DAY.as_secs());

/// The parts of an X.509 certificate that explain a refusal.
#[derive(Clone, Copy)]
pub struct Certificate {
    pub is_self_signed: bool,
    not_before: SystemTime,
    not_after: SystemTime,
}

impl Certificate {
    /// `None` if these bytes are no certificate in DER.
    pub fn parse(der: &[u8]) -> Option<Self> {
        let mut parser = X509CertificateParser::new().with_deep_parse_extensions(false);
        let (_, parsed) = parser.parse(der).ok().filter(|(rest, _)| rest.is_empty())?;
        let time =
            |it: ASN1Time| Some(UNIX_EPOCH + Duration::from_secs(it.timestamp().try_into().ok()?));
        Some(Self {
            is_self_signed: parsed.issuer().as_raw() == parsed.subject().as_raw(),
            not_before: time(parsed.validity().not_before)?,
            not_after: time(parsed.validity().not_after)?,
        })
    }

    /// What is wrong with its dates, or will be within two weeks.
    pub fn date_warning(&self) -> Option<String> {
        let now = SystemTime::now();
        let [start, end] = [self.not_before, self.not_after].map(format_rfc3339_seconds);
        match self.not_after.duration_since(now) {
            Err(_) => Some(format!("expired on {end}")),
            Ok(_) if now < self.not_before => Some(format!("is not valid before {start}")),
            Ok(left) if left < SOON => Some(format!("expires soon, on {end}")),
            Ok(_) => None,
        }
    }
}

/// Whether these bytes are a certificate, a key or a bundle in binary.
pub(crate) fn is_der(bytes: &[u8]) -> bool {
    Sequence::from_der(bytes).is_ok_and(|(_, it)| it.der_iter::<Any<'_>, _>().all(|it| it.is_ok()))
}
