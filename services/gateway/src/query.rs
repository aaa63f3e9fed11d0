//! Query parameters.

use std::borrow::Cow;

use axum::http::Uri;

/// The first value of a parameter, decoded.
pub fn parameter<'a>(uri: &'a Uri, name: &str) -> Option<Cow<'a, str>> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value)
}

/// The device that an appservice acts as, under either spelling.
pub fn device_id(uri: &Uri) -> Option<Cow<'_, str>> {
    parameter(uri, "device_id").or_else(|| parameter(uri, "org.matrix.msc3202.device_id"))
}
