//! `keywell device inspect`.

use std::collections::BTreeMap;

use clap::Args;
use keywell_domain::Plain;
use keywell_proto::v1::{self, InspectDeviceResponse as Found, KeyState};
use serde_json::{Value, json};

use super::device::Named;
use crate::{
    operator::{Answered, ReachArgs},
    report::{finding_as_text, findings_as_json, labelled, moment, printable},
};

#[derive(Args)]
pub struct InspectArgs {
    /// Say what became of this public key, such as the one that a pre-key message names
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    key: Option<String>,

    #[command(flatten)]
    named: Named,

    #[command(flatten)]
    reach: ReachArgs,
}

type Line = (&'static str, String);

pub async fn run(InspectArgs { key, named, reach }: InspectArgs) -> anyhow::Result<()> {
    let operator = named.report.operator.connect_with(Some(&reach)).await?;
    let request =
        v1::InspectDeviceRequest { device: Some(named.device()), key: key.unwrap_or_default() };
    let found = operator.admin().inspect_device(request).await.answer()?;
    named.report.output.print(&as_json(&named, &found), &as_text(&named, &found))
}

fn device_keys(found: &Found) -> Value {
    serde_json::from_str(&found.device_keys_json).map_or(Value::Null, |Plain(keys)| keys)
}

/// Its name, and what it means for a message that failed.
fn key_state(found: &Found) -> Option<(&'static str, &'static str)> {
    Some(match found.key_state() {
        KeyState::Unspecified => return None,
        KeyState::Held => ("held", "keywell has given it to nobody"),
        KeyState::Spent => (
            "spent",
            "keywell issued it at most once, so a device that lacks it has lost it or used it before",
        ),
        KeyState::Fallback => {
            ("fallback", "it is the current fallback key, which many senders may get")
        }
        KeyState::FormerFallback => {
            ("former_fallback", "it was a fallback key, and a device keeps only its last two")
        }
        KeyState::Unknown => {
            ("unknown", "it came from elsewhere, was dropped unclaimed, or was spent too long ago")
        }
    })
}

fn as_json(named: &Named, found: &Found) -> Value {
    let fallback_keys = found.fallback_keys.iter().map(|key| {
        json!({"algorithm": key.algorithm, "used": key.used, "at_homeserver": key.at_homeserver})
    });
    let (known, messages) =
        (|ms: u64| (ms > 0).then_some(ms), found.messages.clone().unwrap_or_default());
    json!({
        "user_id": named.user_id,
        "device_id": named.device_id,
        "one_time_keys": found.counts.as_ref().map(|counts| &counts.one_time_keys),
        "next_key_ids": found.next_key_ids,
        "fallback_keys": Vec::from_iter(fallback_keys),
        "device_keys": device_keys(found),
        "device_keys_at_homeserver": found.device_keys_at_homeserver,
        "revision": found.revision,
        "restore_epoch": found.restore_epoch,
        "uploaded_ms": known(found.uploaded_ms),
        "claimed_ms": known(found.claimed_ms),
        "missed_ms": known(found.missed_ms),
        "key": key_state(found).map(|(name, _)| name),
        "messages": {
            "for_bridge": messages.for_bridge,
            "for_worker": messages.for_worker,
            "set_aside": messages.set_aside,
            "set_aside_ids": messages.set_aside_ids,
        },
        "homeserver": found.homeserver.map(|side| json!({
            "knows_device": side.knows_device,
            "has_device_keys": side.has_device_keys,
            "same_device_keys": side.same_device_keys,
            "one_time_keys": side.one_time_keys,
        })),
        "findings": findings_as_json(&found.findings),
        "unchecked": found.unchecked,
    })
}

fn as_text(Named { user_id, device_id, .. }: &Named, found: &Found) -> String {
    let lines = [("Device", format!("{device_id} of {user_id}"))].into_iter();
    let lines = lines.chain(keys(found)).chain(past(found)).chain(elsewhere(found));
    let mut parts = vec![labelled(lines.map(|(label, text)| (label, printable(&text))))];
    parts.extend(found.findings.iter().map(finding_as_text));
    if found.findings.is_empty() {
        parts.push("Nothing is wrong, as far as keywell can see.".into());
    }
    parts.join("\n\n")
}

fn keys(found: &Found) -> Vec<Line> {
    let shared = |is_shared| if is_shared { "also on the homeserver" } else { "only here" };
    let counts = BTreeMap::from_iter(found.counts.iter().flat_map(|it| &it.one_time_keys));
    let mut lines = Vec::from_iter(
        counts.iter().map(|(algorithm, count)| ("One-time keys", format!("{count} {algorithm}"))),
    );
    lines.extend(
        found
            .next_key_ids
            .iter()
            .enumerate()
            .map(|(at, id)| (if at == 0 { "Next keys" } else { "" }, id.clone())),
    );
    lines.extend(found.fallback_keys.iter().map(|key| {
        let state = if key.used { "used" } else { "unused" };
        ("Fallback key", format!("{}, {state}, {}", key.algorithm, shared(key.at_homeserver)))
    }));
    if found.fallback_keys.is_empty() {
        lines.push(("Fallback key", "none".into()));
    }
    match device_keys(found)["keys"].as_object() {
        None => lines.push(("Identity", "unknown".into())),
        Some(keys) => {
            lines
                .extend(keys.iter().map(|(id, key)| {
                    ("Identity", format!("{id} {}", key.as_str().unwrap_or("?")))
                }));
            lines.push(("Device keys", shared(found.device_keys_at_homeserver).into()));
        }
    }
    lines.extend(
        key_state(found)
            .map(|(name, meaning)| ("That key", format!("{}: {meaning}", name.replace('_', " ")))),
    );
    lines
}

fn past(found: &Found) -> [Line; 4] {
    let when = |ms: u64| if ms == 0 { "none is known".into() } else { moment(ms) };
    [
        ("Last upload", when(found.uploaded_ms)),
        ("Last claim", when(found.claimed_ms)),
        ("Last miss", when(found.missed_ms)),
        ("Record", format!("revision {}, restore epoch {}", found.revision, found.restore_epoch)),
    ]
}

fn elsewhere(found: &Found) -> Vec<Line> {
    let v1::HeldMessages { for_bridge, for_worker, set_aside, .. } =
        found.messages.clone().unwrap_or_default();
    let mut lines = vec![(
        "Messages",
        format!(
            "{for_bridge} wait for the bridge, {for_worker} for a worker; {set_aside} set aside"
        ),
    )];
    lines.extend(found.homeserver.map(|side| {
        let device_keys = match (side.knows_device, side.has_device_keys, side.same_device_keys) {
            (false, ..) => return ("Homeserver", "doesn't know the device".into()),
            (_, false, _) => "no device keys",
            (_, _, true) => "the same device keys",
            (_, _, false) if found.device_keys_json.is_empty() => "device keys",
            (_, _, false) => "other device keys",
        };
        (
            "Homeserver",
            format!(
                "knows the device, with {device_keys} and {} one-time keys of its own",
                side.one_time_keys
            ),
        )
    }));
    lines.extend(found.unchecked.iter().map(|it| ("Not checked", it.clone())));
    lines
}
