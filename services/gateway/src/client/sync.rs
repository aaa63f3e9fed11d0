//! Puts keywell's counts into `/sync`. The homeserver's zero would make a client upload for ever.

use axum::{
    body::Body,
    extract::Request,
    http::header::{ACCEPT_ENCODING, CONTENT_LENGTH},
    response::Response,
};
use indexmap::IndexMap;
use keywell_domain::{Algorithm, Counts, FallbackReport};
use keywell_store::now_ms;
use serde_json::value::RawValue;

use super::{PollMs, caller::Caller};
use crate::{
    Gateway,
    error::{MatrixError, Result},
};

/// Where sliding sync has the counts.
pub const E2EE_EXTENSION: &[&str] = &["extensions", "e2ee"];

const COUNTS: &str = "device_one_time_keys_count";
const FALLBACKS: &str = "device_unused_fallback_key_types";
const OLD_FALLBACKS: &str = "org.matrix.msc2732.device_unused_fallback_key_types";

type Object<'a> = IndexMap<String, &'a RawValue>;

/// `POST /v4/sync`, whose `timeout` is in its body (MSC4186).
pub async fn stable_sliding_sync(gateway: &Gateway, request: Request) -> Result<Response> {
    #[derive(serde::Deserialize)]
    struct Poll {
        timeout: u64,
    }
    gateway.homeserver()?;
    let (mut parts, body) = request.into_parts();
    // First, so that no stranger can hold a share of the budget.
    Caller::of(gateway, &parts).await?;
    let (body, _reserved) = gateway.read_bytes(body).await?;
    if let Ok(Poll { timeout }) = serde_json::from_slice(&body) {
        parts.extensions.insert(PollMs(timeout));
    }
    sync(gateway, Request::from_parts(parts, body.into()), E2EE_EXTENSION).await
}

/// `place` is the path to the object that holds the counts.
pub async fn sync(gateway: &Gateway, request: Request, place: &[&str]) -> Result<Response> {
    gateway.homeserver()?;
    let (mut parts, body) = request.into_parts();
    let caller = Caller::of(gateway, &parts).await?;
    let Some(device) = caller.device(gateway).ok().filter(|_| caller.is_exclusive(gateway)) else {
        return gateway.pass_to_homeserver(Request::from_parts(parts, body)).await;
    };
    parts.headers.remove(ACCEPT_ENCODING);
    // The homeserver's word may be as old as the request.
    let at_ms = now_ms();
    let answer = gateway.pass_to_homeserver(Request::from_parts(parts, body)).await?;
    if answer.status() != 200 {
        return Ok(answer);
    }
    let (mut head, body) = answer.into_parts();
    let json = gateway.read_sync_answer(body).await.map_err(MatrixError::in_an_answer)?;
    let unreadable = |error| MatrixError::from(error).in_an_answer();
    let readable = keywell_domain::without_private_name(json.text());
    let objects = open(&readable, place).map_err(unreadable)?;
    if let Some(lists) = objects.last().and_then(|object| object.get("device_lists")) {
        gateway.keys.homeserver_sync().note_device_lists(lists.get());
    }

    let unused =
        objects.last().and_then(|object| object.get(FALLBACKS).or(object.get(OLD_FALLBACKS)));
    let unused = unused.and_then(|raw| serde_json::from_str::<Vec<String>>(raw.get()).ok());
    let report = unused.map(|unused| FallbackReport {
        unused: unused.iter().map(|it| Algorithm::new(it)).collect(),
        at_ms,
    });

    // An error here loses nothing: the client asks again from the same token.
    let feed = gateway.keys.count_feed();
    let devices = std::slice::from_ref(&device);
    let mut counts = feed.counts_after_reports(devices, |_| report.clone()).await?.pop().flatten();
    let reported = objects.last().and_then(|object| object.get(COUNTS));
    if counts.is_none() && reported.is_some_and(|raw| Counts::is_zero(raw.get())) {
        let unused_fallback = report.into_iter().flat_map(|it| it.unused).collect();
        let recounted = gateway.keys.homeserver_sync().recount(&device).await;
        counts = recounted.map(|counts| Counts { unused_fallback, ..counts });
    }
    let text = match counts.filter(|_| !objects.is_empty()) {
        Some(counts) => close(objects, place, &counts).map_err(unreadable)?,
        None => json.text().to_owned(),
    };
    head.headers.remove(CONTENT_LENGTH);
    Ok(Response::from_parts(head, Body::from(text)))
}

/// The objects from the top down to `place`, or none if the answer has no such place.
fn open<'a>(json: &'a str, place: &[&str]) -> serde_json::Result<Vec<Object<'a>>> {
    let mut objects: Vec<Object<'a>> = vec![serde_json::from_str(json)?];
    for name in place {
        let inner = objects.last().and_then(|outer| outer.get(*name).copied());
        let Some(inner) = inner.filter(|inner| inner.get() != "null") else {
            return Ok(Vec::new());
        };
        objects.push(serde_json::from_str(inner.get())?);
    }
    Ok(objects)
}

fn close(
    mut objects: Vec<Object<'_>>,
    place: &[&str],
    counts: &Counts,
) -> serde_json::Result<String> {
    let with = |object: Object<'_>, members: &[(&str, &str)]| {
        let mut object: Object<'_> = object;
        for (name, json) in members {
            object.insert((*name).into(), serde_json::from_str(json)?);
        }
        serde_json::to_string(&object)
    };
    let innermost = objects.pop().unwrap_or_default();
    let (keys, unused) = (counts.one_time_keys_json(), counts.unused_fallback_json());
    let members = [(COUNTS, &*keys), (FALLBACKS, &*unused), (OLD_FALLBACKS, &*unused)];
    let wanted = if innermost.contains_key(OLD_FALLBACKS) { &members[..] } else { &members[..2] };
    let mut json = with(innermost, wanted)?;
    for (outer, name) in objects.into_iter().zip(place).rev() {
        json = with(outer, &[(name, &json)])?;
    }
    Ok(json)
}
