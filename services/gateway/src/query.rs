//! Query parameters.

use std::borrow::Cow;

use axum::http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn escaped(value: &[u8]) -> String {
    percent_encode(value, RESERVED).to_string()
}

pub fn parameter<'a>(uri: &'a Uri, name: &str) -> Option<Cow<'a, str>> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value)
}

/// The device that an appservice acts as, under either spelling.
pub fn device_id(uri: &Uri) -> Option<Cow<'_, str>> {
    parameter(uri, "device_id").or_else(|| parameter(uri, "org.matrix.msc3202.device_id"))
}

/// Synapse reads only the stable spelling, and some bridges send only the other.
pub fn add_stable_device_id(uri: &mut Uri) {
    let Some(device_id) = device_id(uri).filter(|_| parameter(uri, "device_id").is_none()) else {
        return;
    };
    let device_id = percent_encode(device_id.as_bytes(), NON_ALPHANUMERIC);
    if let Ok(longer) = format!("{uri}&device_id={device_id}").parse() {
        *uri = longer;
    }
}
