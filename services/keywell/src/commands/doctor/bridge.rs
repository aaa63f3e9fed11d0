//! Checks that the bridge answers, and takes the `hs_token` as keywell sends it.

use hyper::{Method, StatusCode};
use keywell_gateway::{Upstream, UpstreamError};
use keywell_registration::Token;
use keywell_store::now_ms;

use super::{Finding, PATIENCE, failure};

pub const NO_BRIDGE: &str = "Transactions pile up in keywell, and devices never refill their keys.";

pub async fn check(bridge: &Upstream, token: &Token) -> Finding {
    let (what, status) = knock(bridge, token).await.map_err(|error| {
        let fix = match error.to_string().contains("certificate") {
            true => "Mend the bridge's certificate, or put its issuer into --upstream-ca-file.",
            false => "Start the bridge, or correct --bridge-url.",
        };
        failure(error, NO_BRIDGE, fix)
    })?;
    if status.is_success() {
        return Ok(format!("it answers {what}"));
    }
    if is_unknown_route(status) {
        return Ok("something answers there, but knows no ping, so the hs_token is untried".into());
    }
    let mut in_query = bridge.clone();
    in_query.has_token_in_query = true;
    let query_helps = !bridge.has_token_in_query
        && knock(&in_query, token).await.is_ok_and(|(_, status)| status.is_success());
    let fix = match status.as_u16() {
        _ if query_helps => "Set --bridge-token-in-query on: it takes the hs_token only there.",
        401 | 403 => "Give the bridge and keywell the same hs_token.",
        _ => "Check --bridge-url, and see the bridge's log.",
    };
    Err(failure(format!("It answers {what} with {status}."), NO_BRIDGE, fix))
}

/// The bridges that want the token in the query are mostly older than pings, too.
async fn knock(
    bridge: &Upstream,
    token: &Token,
) -> Result<(&'static str, StatusCode), UpstreamError> {
    let ping = bridge.call((Method::POST, "/_matrix/app/v1/ping"), token, "{}", (0, PATIENCE));
    let status = ping.await?.status;
    if !is_unknown_route(status) {
        return Ok(("a ping", status));
    }
    let path = format!("/_matrix/app/v1/transactions/keywell-doctor-{}", now_ms());
    let empty = bridge.call((Method::PUT, &path), token, r#"{"events":[]}"#, (0, PATIENCE));
    Ok(("an empty transaction", empty.await?.status))
}

fn is_unknown_route(status: StatusCode) -> bool {
    matches!(status.as_u16(), 404 | 405 | 501)
}
