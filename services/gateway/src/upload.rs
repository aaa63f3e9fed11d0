//! `POST /keys/upload` from the bridge.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::request::Parts,
    response::Response,
};
use indexmap::IndexMap;
use keywell_domain::{DeviceRef, Limits, Upload};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::{
    Gateway, auth,
    body::json_response,
    error::{MatrixError, Result},
    query,
};

/// In the order of the document, which is the order in which they are handed out.
type Keys<'a> = Option<IndexMap<String, &'a RawValue>>;

#[derive(Deserialize)]
struct UploadBody<'a> {
    #[serde(borrow, default, deserialize_with = "even_if_null")]
    device_keys: Option<&'a RawValue>,
    #[serde(borrow)]
    one_time_keys: Keys<'a>,
    #[serde(borrow)]
    fallback_keys: Keys<'a>,
    #[serde(borrow, rename = "org.matrix.msc2732.fallback_keys")]
    unstable_fallback_keys: Keys<'a>,
}

pub async fn upload(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response> {
    let (parts, body) = request.into_parts();
    let device = uploader(&gateway, &parts)?;
    let body = gateway.bodies.read(body).await?;
    let upload = parse(&device, body.text(), gateway.keys.limits())?;
    let counts = gateway.keys.upload(&device, upload).await?;
    Ok(json_response(format!(r#"{{"one_time_key_counts":{}}}"#, counts.one_time_keys_json())))
}

fn uploader(gateway: &Gateway, request: &Parts) -> Result<DeviceRef> {
    let registration = gateway.keys.registration();
    if !registration.as_token.matches(&auth::presented_token(request)?) {
        return Err(auth::unknown_token());
    }
    let user_id = query::parameter(&request.uri, "user_id");
    let device_id = query::device_id(&request.uri).ok_or_else(|| {
        MatrixError::bad_request("M_MISSING_PARAM", "An upload with the as_token needs ?device_id=")
    })?;
    let user_id = user_id.as_deref().unwrap_or(&registration.sender);
    Ok(DeviceRef::new(user_id, &device_id, gateway.keys.limits())?)
}

fn parse(device: &DeviceRef, json: &str, limits: &Limits) -> Result<Upload> {
    fn pairs<'a>(keys: &'a Keys<'_>) -> impl Iterator<Item = (&'a str, &'a str)> {
        keys.iter().flatten().map(|(id, key)| (id.as_str(), key.get()))
    }
    let body: UploadBody<'_> = serde_json::from_str(json)?;
    let device_keys = body.device_keys.map(RawValue::get);
    let fallback_keys = pairs(&body.unstable_fallback_keys).chain(pairs(&body.fallback_keys));
    Ok(Upload::parse(device, device_keys, pairs(&body.one_time_keys), fallback_keys, limits)?)
}

fn even_if_null<'de, D: Deserializer<'de>>(value: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(value).map(Some)
}
