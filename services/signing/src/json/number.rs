//! A number of canonical JSON, read from its digits and never through a float.

use ruma_common::CanonicalJsonValue;

/// Which spellings of an integer to take.
#[derive(Clone, Copy, PartialEq)]
pub enum Numbers {
    /// Only digits, as other servers demand of an event.
    Strict,
    /// Also `1e10` and `2.0`, which are signed as the integers that they are.
    ToSign,
}

impl Numbers {
    pub fn read(self, text: &str) -> Result<CanonicalJsonValue, String> {
        let whole = text.parse().ok().or_else(|| exactly(text).filter(|_| self == Self::ToSign));
        let canonical = whole.and_then(|whole: i64| whole.try_into().ok());
        let spelling = if self == Self::Strict { ", in plain digits" } else { "" };
        canonical.map(CanonicalJsonValue::Integer).ok_or_else(|| {
            format!("{text:.40} is not an integer between -(2^53) and 2^53{spelling}")
        })
    }
}

fn exactly(text: &str) -> Option<i64> {
    let (decimal, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
    let digits = [whole, fraction].concat();
    let significant = digits.trim_end_matches('0');
    if matches!(significant, "" | "-") {
        return Some(0);
    }
    let shift = (digits.len() - significant.len()) as i64 - fraction.len() as i64;
    let zeros = exponent.parse::<i64>().ok()?.checked_add(shift)?.try_into().ok()?;
    significant.parse::<i64>().ok()?.checked_mul(10_i64.checked_pow(zeros)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_signed_as_what_it_is_or_refused() {
        for (text, value) in [
            ("1e10", "10000000000"),
            ("-2.50E+1", "-25"),
            ("1200e-2", "12"),
            ("0.001e3", "1"),
            ("-0.0e-99999999999999999999", "0"),
            ("9007199254740991.000", "9007199254740991"),
        ] {
            assert_eq!(Numbers::ToSign.read(text).unwrap().to_string(), value);
            assert!(Numbers::Strict.read(text).is_err(), "{text}");
        }
        for text in [
            "4503599627370497.5",
            "1e-400",
            "1.00000000000000000001",
            "9007199254740992",
            "-9007199254740992.0",
            "1e30",
            "1e99999999999999999999",
        ] {
            assert!(Numbers::ToSign.read(text).is_err(), "{text}");
        }
    }
}
