//! `keywell user erase`.

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use keywell_delivery::Eraser;
use keywell_proto::v1::{self, ErasedUser};
use serde_json::{Value, json};

use crate::{
    operator::{Answered, ReachArgs, ReportArgs},
    report::{counted, labelled, printable},
};

const USERS_A_CALL: usize = 100;

#[derive(Subcommand)]
pub enum UserCommand {
    /// Remove users for good: their devices here and at the homeserver, their messages and their account keys
    Erase(EraseArgs),
}

#[derive(Args)]
pub struct EraseArgs {
    /// Such as @_bridge_alice:example.org
    #[arg(required = true, value_name = "USER")]
    user_ids: Vec<String>,

    /// Rewrite the embedded store's files at once, so that they lose the IDs too
    #[arg(long)]
    now: bool,

    #[command(flatten)]
    report: ReportArgs,

    #[command(flatten)]
    reach: ReachArgs,
}

pub async fn run(UserCommand::Erase(args): UserCommand) -> anyhow::Result<()> {
    args.user_ids.iter().try_for_each(|id| Eraser::check(id)).context("nobody was erased")?;
    let operator = args.report.operator.connect_with(Some(&args.reach)).await?;
    let (mut users, mut purges_files) = (Vec::new(), false);
    for user_ids in args.user_ids.chunks(USERS_A_CALL) {
        let request = v1::EraseUsersRequest { user_ids: user_ids.into() };
        let erased = operator.admin().erase_users(request).await.answer();
        let erased = erased.context("the erasure didn't finish")?;
        users.extend(erased.users);
        purges_files = erased.purges_files;
    }
    // Without a replica, nothing would do it later.
    let purges_now = purges_files && (args.now || operator.is_alone());
    let mut purged = Ok(());
    if purges_now {
        purged = operator.admin().purge_files(v1::PurgeFilesRequest {}).await.answer().map(drop);
    }
    let (files, of_files) = match (purges_files, purges_now && purged.is_ok()) {
        (true, true) => ("purged", "The store's files no longer have what was removed."),
        (true, false) => (
            "pending",
            "The store's files lose what was removed after --purge-erased-after, or at once with --now.",
        ),
        (false, _) => (
            "database",
            "The database's files lose what was removed as they are compacted: see docs/erasure.md.",
        ),
    };
    let text = Vec::from_iter(users.iter().map(as_text).chain([of_files.into()])).join("\n\n");
    args.report.output.print(
        &json!({"users": Vec::from_iter(users.iter().map(as_json)), "files": files}),
        &text,
    )?;
    let failures = users.iter().filter(|user| user.error.is_some()).count() as u64;
    ensure!(
        failures == 0,
        "the erasure of {} is unfinished: mend the cause, and run it again",
        counted(failures, "user")
    );
    purged
}

fn as_json(user: &ErasedUser) -> Value {
    json!({
        "user_id": user.user_id,
        "devices": user.devices,
        "homeserver_devices": user.homeserver_devices,
        "waiting_messages": user.waiting_messages,
        "set_aside_messages": user.set_aside_messages,
        "reminders": user.reminders,
        "account_keys": user.account_keys,
        "kept_events": user.kept_events,
        "error": user.error.as_ref().map(|error| &error.message),
    })
}

fn as_text(user: &ErasedUser) -> String {
    let at_homeserver = match (user.homeserver_devices, &user.error) {
        (Some(devices), _) => format!("{devices} at the homeserver"),
        (None, Some(_)) => "and the homeserver may still have its own".into(),
        (None, None) => {
            "and the homeserver wasn't asked, which needs --homeserver-url and an exclusive user"
                .into()
        }
    };
    let devices = user.devices + user.homeserver_devices.unwrap_or(0) + user.account_keys;
    let heading = match u64::from(devices) + user.waiting_messages + user.set_aside_messages {
        _ if user.error.is_some() => "Partly erased",
        0 => "Nothing held",
        _ => "Erased",
    };
    let lines = [
        (heading, user.user_id.clone()),
        ("Devices", format!("{} here, {at_homeserver}", user.devices)),
        (
            "Messages",
            format!("{} waiting, {} set aside", user.waiting_messages, user.set_aside_messages),
        ),
        ("Reminders", user.reminders.to_string()),
        ("Account keys", user.account_keys.to_string()),
        (
            "Not touched",
            format!(
                "{} naming the user, in rooms or to others",
                counted(user.kept_events, "event")
            ),
        ),
    ];
    let failure = user.error.iter().map(|error| ("FAILED", error.message.clone()));
    labelled(lines.into_iter().chain(failure).map(|(label, text)| (label, printable(&text))))
}
