//! What keeps a device from decrypting, each as a symptom, its consequence and a fix.

use std::time::Duration;

use keywell_delivery::{Mail, Waiting};
use keywell_domain::KeyState;
use keywell_keys::{AtHomeserver, Inspection};
use keywell_proto::v1::Finding;
use keywell_store::age;

/// For so long a sender may go on with a session that began before the trouble.
const RELEVANT: Duration = Duration::from_secs(7 * 24 * 3600);

const RESET: &str = "Run `keywell device reset USER DEVICE`, so that the device uploads new keys.";

pub fn all(found: &Inspection, mail: &Mail) -> Vec<Finding> {
    let findings = [
        wiped_store(found),
        drained(found),
        found.at_homeserver.as_ref().ok().and_then(|side| identity_at_homeserver(found, side)),
        found.at_homeserver.as_ref().ok().and_then(keys_at_homeserver),
        absent_worker(mail),
        bridge_behind(mail),
        set_aside(mail),
        unissued_key(found),
    ];
    findings.into_iter().flatten().collect()
}

pub fn finding(
    check: &str,
    symptom: impl Into<String>,
    consequence: &str,
    fix: &str,
) -> Option<Finding> {
    Some(Finding {
        check: check.into(),
        symptom: symptom.into(),
        consequence: consequence.into(),
        fix: fix.into(),
    })
}

fn since(ms: u64) -> impl std::fmt::Display {
    humantime::format_duration(Duration::from_secs(age(ms).as_secs()))
}

fn if_relevant(ms: Option<u64>) -> Option<u64> {
    ms.filter(|ms| age(*ms) < RELEVANT)
}

fn wiped_store(found: &Inspection) -> Option<Finding> {
    // The time of an upload is cut to its second.
    let is_current = |ms: &u64| Some(*ms) >= found.history.uploaded_ms;
    if let Some(ms) = found.conflict_ms.filter(is_current) {
        return finding(
            "wiped_store",
            format!(
                "{} ago it uploaded a held key's ID with another value, so its crypto store was wiped or put back.",
                since(ms)
            ),
            "Senders get keys whose private halves are gone, and their messages can't be decrypted.",
            RESET,
        );
    }
    finding(
        "wiped_store",
        format!(
            "About {} ago it replaced its identity keys, so its crypto store was wiped.",
            since(if_relevant(found.history.renewed_ms)?)
        ),
        "It can't decrypt what is sent in older sessions, and many clients refuse new keys under a known device ID.",
        "Give the user a device with a new ID, and delete this one. Keep the bridge's crypto store on lasting storage.",
    )
}

fn drained(found: &Inspection) -> Option<Finding> {
    let symptom = match (
        found.held.counts.signed_curve25519(),
        if_relevant(found.missed_ms),
        found.drained_ms,
    ) {
        (0, _, Some(ms)) => {
            format!("It has no one-time key: a claim took the last {} ago.", since(ms))
        }
        (0, ..) => "It has no one-time key.".into(),
        (_, Some(ms), _) => format!("It has keys again, but {} ago a claim found none.", since(ms)),
        _ => return None,
    };
    let consequence = match found.held.head.fallback_keys().next() {
        None => {
            "It has no fallback key either, so a sender who finds no key can't start a session, and sends it no room key."
        }
        Some(_) => {
            "Senders who find no key share its fallback key, which works only until the device has replaced it twice."
        }
    };
    let fix = "Check that the bridge gets counts and refills: `keywell trace USER` shows both. \
               `keywell device list --drained` shows whether someone is draining many devices.";
    finding("drained", symptom, consequence, fix)
}

fn identity_at_homeserver(found: &Inspection, side: &AtHomeserver) -> Option<Finding> {
    const UNSEEN: &str = "Senders don't see the device, so they send it no room key.";
    let fix = match found.held.head.homeserver_has_device_keys() {
        true => {
            "It once had them. Have the bridge create the device and upload its device keys again."
        }
        false => "Check that the bridge has registered the user, and run `keywell device forward`.",
    };
    match side {
        AtHomeserver { knows_device: false, .. } => finding(
            "missing_at_homeserver",
            "The homeserver doesn't know the device, or its user.",
            UNSEEN,
            fix,
        ),
        AtHomeserver { has_device_keys: false, .. } => finding(
            "missing_at_homeserver",
            "The homeserver has no device keys for it.",
            UNSEEN,
            fix,
        ),
        AtHomeserver { has_same_identity: false, .. } if found.held.device_keys.is_some() => {
            finding(
                "other_device_keys",
                "The homeserver has other identity keys for it than keywell: its crypto store was wiped, and only one side was told.",
                "Senders refuse its one-time keys, or encrypt for an identity that it no longer has.",
                "Point the bridge at keywell, and have it upload its device keys again.",
            )
        }
        _ => None,
    }
}

fn keys_at_homeserver(side: &AtHomeserver) -> Option<Finding> {
    finding(
        "keys_at_homeserver",
        format!(
            "The homeserver holds {} one-time keys of its own for it.",
            Some(side.one_time_keys).filter(|it| *it > 0)?
        ),
        "Senders get those first, and the device may have dropped their private halves.",
        "Point all of the bridge's uploads at keywell. If it is new here, run `keywell adopt` for its user.",
    )
}

/// How many wait, and for how long, if that is too long.
fn overdue(waiting: &Waiting) -> Option<String> {
    let oldest_ms = waiting.oldest_ms.filter(|_| waiting.grace() == Some(Duration::ZERO))?;
    Some(format!(
        "Messages for it, {} in all, have waited up to {}",
        waiting.messages,
        since(oldest_ms)
    ))
}

const UNDELIVERED: &str = "The device lacks the room keys in them.";

fn absent_worker(mail: &Mail) -> Option<Finding> {
    let worker = mail.shard.map_or("a worker, and none has ever connected".into(), |shard| {
        format!("the worker of shard {} of {}", shard.index, shard.count)
    });
    let fix = "Start that worker, or find out why it doesn't acknowledge them.";
    finding(
        "absent_worker",
        format!("{} for {worker}.", overdue(&mail.for_worker)?),
        UNDELIVERED,
        fix,
    )
}

fn bridge_behind(mail: &Mail) -> Option<Finding> {
    let fix = "Start the bridge. If it runs, `keywell transactions list` says what holds them up.";
    finding(
        "bridge_behind",
        format!("{} for the bridge.", overdue(&mail.for_bridge)?),
        UNDELIVERED,
        fix,
    )
}

fn set_aside(mail: &Mail) -> Option<Finding> {
    let (messages, ids) =
        (Some(mail.set_aside.messages).filter(|it| *it > 0)?, mail.set_aside_ids.join(", "));
    finding(
        "set_aside",
        format!(
            "Messages for it, {messages} in all, were set aside because the bridge couldn't take them: {ids}."
        ),
        UNDELIVERED,
        "`keywell transactions list` gives the bridge's answer. Mend that, and run `keywell transactions retry ID`.",
    )
}

fn unissued_key(found: &Inspection) -> Option<Finding> {
    found.key_state.filter(|state| *state == KeyState::Held)?;
    finding(
        "unissued_key",
        "keywell still holds that key. If a message was sent with it, the sender got it elsewhere.",
        "keywell will give it to a second sender, whose message can't be decrypted.",
        &format!("Stop the bridge from uploading to the homeserver too. {RESET}"),
    )
}
