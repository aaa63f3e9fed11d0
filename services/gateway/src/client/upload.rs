//! `POST /keys/upload` from the bridge.

use axum::{extract::Request, http::header::CONTENT_LENGTH, response::Response};
use indexmap::IndexMap;
use keywell_domain::{DeviceRef, Limits, Upload};
use keywell_keys::Uploader;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::caller::Caller;
use crate::{Gateway, error::Result, response::json_response, spares_homeserver};

/// In the order of the document, which is the order in which they are handed out.
type Keys<'a> = Option<IndexMap<String, &'a RawValue>>;

#[derive(Deserialize)]
struct UploadBody<'a> {
    #[serde(borrow)]
    device_keys: Option<&'a RawValue>,
    #[serde(borrow)]
    one_time_keys: Keys<'a>,
    #[serde(borrow)]
    fallback_keys: Keys<'a>,
    #[serde(borrow, rename = "org.matrix.msc2732.fallback_keys")]
    unstable_fallback_keys: Keys<'a>,
}

pub async fn upload(gateway: &Gateway, request: Request) -> Result<Response> {
    let (parts, body) = request.into_parts();
    let caller = Caller::of(gateway, &parts).await?;
    // The homeserver never asks keywell about these users, so their keys must stay there.
    if gateway.homeserver.is_some() && !caller.is_exclusive(gateway) {
        return gateway.pass_to_homeserver(Request::from_parts(parts, body)).await;
    }
    let device = caller.device(gateway)?;
    let sync = gateway.keys.homeserver_sync();
    let passes = sync.passes_uploads_of(&device).await?;
    let body = gateway.read_json(body).await?;
    let mut upload = parse(&device, body.text(), gateway.keys.limits());
    if passes {
        let is_replay = match &mut upload {
            Ok(upload) => sync.drop_known_keys(&device, upload).await?,
            Err(_) => false,
        };
        if !is_replay {
            let mut request = Request::from_parts(parts, body.text().to_owned().into());
            request.headers_mut().remove(CONTENT_LENGTH);
            return gateway.pass_to_homeserver(request).await;
        }
    }
    let stays_here = caller.own_token.is_none() && spares_homeserver(&parts.headers);
    let (uploader, forward) = match stays_here {
        true => (Uploader::Worker, Some(false)),
        false => (Uploader::Client(caller.own_token.as_ref()), None),
    };
    let (counts, _) = gateway.keys.upload_and_forward(&device, upload?, uploader, forward).await?;
    Ok(json_response(format!(r#"{{"one_time_key_counts":{}}}"#, counts.one_time_keys_json())))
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
