//! Checks of the bridge, the homeserver, and the way from the homeserver to keywell.

use std::sync::Arc;

use hyper::Method;
use keywell_gateway::HttpHomeserver;
use keywell_keys::HomeserverError;
use keywell_keys::{PROBE_ALGORITHM, PROBE_DEVICE};
use keywell_registration::{Ownership, Registration};
use serde_json::{Value, json};

use super::{
    Finding, PATIENCE, Report,
    bridge::{self, NO_BRIDGE},
    failure,
};
use crate::settings::ServeArgs;

pub async fn check(
    report: &mut Report,
    args: &ServeArgs,
    registration: Arc<Registration>,
    probe_user: Option<String>,
) -> anyhow::Result<()> {
    let [bridge_url, homeserver_url] =
        [&args.upstreams.bridge_url, &args.upstreams.homeserver.homeserver_url]
            .map(|url| url.as_ref().map(ToString::to_string));
    match args.upstreams.bridge()? {
        Some(_) if bridge_url == homeserver_url => {
            let symptom = "--bridge-url is the same as --homeserver-url.";
            let fix = "Set --bridge-url to the address that the bridge listens on.";
            report.add("bridge", Err(failure(symptom, NO_BRIDGE, fix)));
        }
        Some(upstream) => {
            _ = report.add("bridge", bridge::check(&upstream, &registration.hs_token).await)
        }
        None => report.skip("bridge", "without --bridge-url, counts go out over gRPC only"),
    }
    let Some(upstream) = args.upstreams.homeserver()? else {
        report.skip(
            "homeserver and delegation",
            "without --homeserver-url, whether claims reach keywell is unchecked",
        );
        return Ok(());
    };
    let homeserver = HttpHomeserver { upstream, registration, timeout: PATIENCE };
    if !report.add("homeserver", whoami(&homeserver).await) {
        report.skip("delegation", "it needs the homeserver");
    } else if probe_user.is_none() && homeserver.registration.some_exclusive_user().is_none() {
        report.skip("delegation", "no exclusive user could be guessed: name one with --probe-user");
    } else {
        report.add("delegation", delegation(&homeserver, probe_user).await);
    }
    Ok(())
}

async fn whoami(homeserver: &HttpHomeserver) -> Finding {
    const CONSEQUENCE: &str = "Uploads of device keys and all the bridge's other requests fail.";
    let answer = homeserver.call((Method::GET, "account/whoami"), None, String::new()).await;
    let answer: Value = answer.map_err(|error| {
        let fix = match error {
            HomeserverError::Refused(401 | 403, _) => "List this registration in the homeserver's app_service_config_files, and restart it.",
            _ => "Start the homeserver, or point --homeserver-url at its client API.",
        };
        failure(error, CONSEQUENCE, fix)
    })?;
    let sender = &homeserver.registration.sender;
    if answer["user_id"] != **sender {
        let symptom = format!("The as_token is {} there, and {sender:?} here.", answer["user_id"]);
        return Err(failure(
            symptom,
            "keywell mistakes the bridge's own user.",
            "Correct --server-name.",
        ));
    }
    Ok(format!("it knows the as_token as {sender}"))
}

/// Claims a key that only a keywell gateway would answer, so no real key is spent.
async fn delegation(homeserver: &HttpHomeserver, probe_user: Option<String>) -> Finding {
    let registration = &homeserver.registration;
    let user_id = probe_user.or_else(|| registration.some_exclusive_user());
    let user_id = user_id
        .filter(|user_id| registration.ownership(user_id) == Ownership::Exclusive)
        .ok_or_else(|| {
            let symptom = "There is no user of the exclusive namespace to try a claim for.";
            failure(
                symptom,
                "Whether claims reach keywell is unknown.",
                "Name one with --probe-user.",
            )
        })?;
    let claim = json!({"one_time_keys": {&user_id: {PROBE_DEVICE: PROBE_ALGORITHM}}}).to_string();
    let symptom = match homeserver.call::<Value>((Method::POST, "keys/claim"), None, claim).await {
        Ok(answer)
            if answer["one_time_keys"][&user_id][PROBE_DEVICE]
                .as_object()
                .is_some_and(|keys| !keys.is_empty()) =>
        {
            return Ok(format!("a claim for {user_id} reached keywell"));
        }
        Ok(_) => format!("A claim for {user_id} on the homeserver didn't reach keywell."),
        Err(error) => error.to_string(),
    };
    Err(failure(
        symptom,
        "Senders get a fallback key or none, and can't start a safe session with the bridge's users.",
        "Set experimental_features.msc3983_appservice_otk_claims: true in Synapse and restart it. \
         Check that keywell runs, and that the homeserver can reach the registration's url.",
    ))
}
