//! Checks of the store and the registration.

use keywell_keys::{
    HomeserverSync,
    guards::copies::check_copy,
    guards::{binding::BINDING, epoch::stored_epoch},
};
use keywell_proto::v1;
use keywell_registration::Registration;
use keywell_store::scylla::ScyllaStore;

use super::{Failure, Finding, Report, failure};
use crate::{
    operator::{Answered, OperatorArgs},
    restored_folder,
    settings::ServeArgs,
};

/// Leaves in `described` what the store says of itself.
pub async fn store(
    report: &mut Report,
    args: &ServeArgs,
    described: &mut v1::DescribeStoreResponse,
) -> Finding {
    let unusable = |error: anyhow::Error| {
        let fix = "Do what the symptom says, or correct --data-dir or the --scylla flags.";
        failure(error, "keywell can't start, or answers every claim with an error.", fix)
    };
    if args.store.scylla.config().map_err(unusable)?.is_none()
        && !args.store.embedded_folder().exists()
    {
        args.store.check_may_create().map_err(unusable)?;
        let address = args.listeners.http_listen;
        if std::net::TcpListener::bind(address)
            .is_err_and(|it| it.kind() == std::io::ErrorKind::AddrInUse)
        {
            return Err(failure(
                format!(
                    "{} has no store, though something serves on {address}.",
                    args.store.data_dir.display()
                ),
                "The store of the running keywell is unchecked.",
                "Run this in the folder of `keywell serve`, or set --data-dir.",
            ));
        }
        return Ok(format!(
            "`keywell serve` will create the embedded store in {}",
            args.store.data_dir.display()
        ));
    }
    if is_about_to_restore(args).await.map_err(unusable)? {
        let warning = "starting with this --restore-epoch discards every one-time key of this copy";
        report.warn("restore epoch", warning);
        return Ok("it is a copy, which the first replica to start will make its own".into());
    }
    if let Some(store) = without_logs(args).await.map_err(unusable)? {
        fits_settings(report, &store, args)?;
        return Ok("it answers, and the first replica to start will make its logs".into());
    }
    let mut admin = OperatorArgs::of(args).admin().await.map_err(unusable)?;
    *described =
        admin.describe_store(v1::DescribeStoreRequest {}).await.answer().map_err(unusable)?;
    fits_settings(report, described, args)?;
    let status = admin.get_status(v1::GetStatusRequest {}).await;
    if let Ok(status) = status.map(tonic::Response::into_inner) {
        problem(&status, &["store", "disk"]).map_or(Ok(()), Err)?;
        note_traffic(report, &status, &described.homeserver_failure);
    }
    let backlog = admin.list_transactions(v1::ListTransactionsRequest { limit: 1 }).await;
    let backlog = backlog.answer().map_err(unusable)?;
    if let Some(stuck) = backlog.transactions.first().filter(|first| !first.error.is_empty()) {
        return Err(failure(
            format!("Transaction {} is failing: {}", stuck.id, stuck.error),
            "The bridge gets no events, to-device messages or counts until it passes.",
            "Mend the bridge, or see `keywell transactions show` and `skip`.",
        ));
    }
    Ok(format!("it answers, and {} transactions are waiting", backlog.backlog_transactions))
}

fn note_traffic(report: &mut Report, status: &v1::GetStatusResponse, homeserver_failure: &str) {
    if !homeserver_failure.is_empty() {
        let consequence = "Uploads of device keys and all the bridge's other requests fail.";
        let fix = "Start the homeserver, or correct the --homeserver-url of `keywell serve`.";
        report.add(
            "the running keywell's homeserver",
            Err(failure(homeserver_failure, consequence, fix)),
        );
    }
    if let Some(failure) = problem(status, &["workers"]) {
        report.add("workers", Err(failure));
    }
    if status.devices_without_fallback > 0 {
        let warning = format!(
            "{} of {} devices have none, so nobody can start a session with them while keywell is down",
            status.devices_without_fallback, status.devices
        );
        report.warn("fallback keys", &warning);
    }
    if status.stage() != v1::Stage::Holding {
        report.warn(
            "adoption",
            "`keywell leave` was run, so uploads go to the homeserver until `keywell adopt`",
        );
    }
}

/// The first of these kinds that `keywell status` would show.
fn problem(status: &v1::GetStatusResponse, checks: &[&str]) -> Option<Failure> {
    let found = status.problems.iter().find(|it| checks.contains(&&*it.check))?;
    Some(failure(&found.symptom, &found.consequence, &found.fix))
}

/// Fails for an old copy that `serve` would refuse.
async fn is_about_to_restore(args: &ServeArgs) -> anyhow::Result<bool> {
    if args.store.check_is_stopped().is_err() {
        return Ok(false);
    }
    let (store, _) = args.store.open_unchecked().await?;
    let epoch = restored_folder::epoch(&args.store.data_dir, args.keys.restore_epoch);
    if check_copy(&*store, epoch).await? {
        return Ok(store.copy_suspicion().await?.is_some());
    }
    // Later checks name what is wrong with either.
    if let Ok(registration) = registration(args)
        && let Ok(Some(homeserver)) = args.homeserver(&registration.into())
    {
        HomeserverSync::check_witness(&*store, &*homeserver, epoch).await?;
    }
    Ok(false)
}

/// A keyspace that has no logs yet. Opening it as a command does would fail, or fix their number.
async fn without_logs(args: &ServeArgs) -> anyhow::Result<Option<v1::DescribeStoreResponse>> {
    let Some(config) = args.store.scylla.config()? else { return Ok(None) };
    let store = ScyllaStore::connect(&config).await?;
    if store.has_logs().await? {
        return Ok(None);
    }
    let (registration_id, restore_epoch) =
        (BINDING.get(&store).await?, stored_epoch(&store).await?);
    Ok(Some(v1::DescribeStoreResponse { registration_id, restore_epoch, ..Default::default() }))
}

fn fits_settings(
    report: &mut Report,
    store: &v1::DescribeStoreResponse,
    args: &ServeArgs,
) -> Result<(), Failure> {
    const REFUSED: &str = "keywell refuses to start.";
    let own = restored_folder::epoch(&args.store.data_dir, args.keys.restore_epoch);
    let stored = store.restore_epoch;
    if stored > own {
        let symptom = keywell_keys::Error::EpochBehind(stored);
        return Err(failure(symptom, REFUSED, "Correct the settings that the symptom names."));
    }
    if stored < own {
        let warning = format!(
            "the store is at {stored}, so starting with --restore-epoch {own} discards every \
             one-time key. Do that only after a restore"
        );
        report.warn("restore epoch", &warning);
    }
    match (&store.registration_id, registration(args)) {
        (Some(bound), Ok(own)) if own.id.as_ref() != Some(bound) => Err(failure(
            format!(
                "The store belongs to the registration with the id {bound:?}, not to this one."
            ),
            REFUSED,
            "Correct --registration, --data-dir or --scylla-keyspace, or run `keywell rebind`.",
        )),
        _ => Ok(()),
    }
}

pub fn registration(args: &ServeArgs) -> Result<Registration, Failure> {
    args.registration.load(&args.store.data_dir).map_err(|error| {
        let fix = "Set --registration to a copy of the file that the homeserver has.";
        failure(error, "keywell has no tokens, and can't start.", fix)
    })
}

pub fn registration_fields(registration: &Registration, args: &ServeArgs) -> Finding {
    const NEVER_ASKED: &str =
        "The homeserver never asks keywell for keys, so nobody can encrypt to the bridge's users.";
    const RESTART: &str = "in the registration, and restart the homeserver.";
    let url = registration.options.url.as_deref().unwrap_or_default().trim_end_matches('/');
    let bridge_url = args.upstreams.bridge_url.as_ref().map(ToString::to_string);
    if url.is_empty() || Some(url) == bridge_url.as_deref() {
        return Err(failure(
            format!("Its url is {url:?}, which is not keywell."),
            NEVER_ASKED,
            &format!("Set `url` to the address of --http-listen {RESTART}"),
        ));
    }
    let homeserver_url = args.upstreams.homeserver.homeserver_url.as_ref().map(ToString::to_string);
    let is_in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
    if is_in_pod && is_loopback(url) && !homeserver_url.is_some_and(|it| is_loopback(&it)) {
        return Err(failure(
            format!("Its url is {url:?}, which no other pod can reach."),
            NEVER_ASKED,
            &format!("Set `url` to the address of keywell's Service {RESTART}"),
        ));
    }
    if !registration.has_exclusive_users() || !registration.mentions_server_name() {
        return Err(failure(
            format!("No exclusive user namespace is on {}.", registration.server_name()),
            "The homeserver delegates claims only for exclusive users, so keywell would hold nothing.",
            &format!(
                "Correct --server-name, or set `exclusive: true` on the bridge's users {RESTART}"
            ),
        ));
    }
    Ok(match registration.options.gets_encryption_data() {
        true => format!("the homeserver is to call {url}"),
        false => format!(
            "the homeserver is to call {url}; without org.matrix.msc3202 and receive_ephemeral, \
             the bridge must use /sync"
        ),
    })
}

fn is_loopback(url: &str) -> bool {
    let url = url.parse::<hyper::Uri>().unwrap_or_default();
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|it| it.is_loopback())
}
