//! A bridge with a device for each user adopts keywell, leaves it, and adopts it again.

use std::{collections::HashSet, pin::pin};

use futures_util::FutureExt;
use keywell_testkit::{
    Backend, Deployment, Exit, Process, REGISTRATION_FILE, Server, Signal, Synapse, eventually,
    on_both_stores,
};

use super::{
    BOT_DEVICE, Correspondent, SdkBridge,
    bridge::{Mode, Sdk},
};
use crate::BINARY;

const USERS: usize = 200;

on_both_stores!(
    #[ignore = "needs Synapse and the SDKs: run scripts/test"]
    no_session_fails_through_adopting_a_restore_a_reset_leaving_and_adopting_again,
);

fn user(number: usize) -> String {
    format!("@_bridge_{number}:localhost")
}

/// Opens Olm sessions, each of which the bridge must decrypt.
struct Sender {
    alice: Correspondent,
    bridge: SdkBridge,
    keys: HashSet<String>,
}

impl Sender {
    async fn try_session(&mut self, number: usize) -> Option<()> {
        let key = self.alice.try_claim(&user(number)).await?;
        assert!(self.keys.insert(key.value["key"].to_string()), "{key:?} came twice");
        self.alice.share_with(&user(number), &key, &mut self.bridge).await;
        Some(())
    }

    async fn sessions(&mut self, numbers: impl IntoIterator<Item = usize>) {
        for number in numbers {
            eventually(&format!("a key of {}", user(number)), async || {
                self.try_session(number).await
            })
            .await;
        }
    }

    /// A device may have no key for a moment, while its keys are on their way.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            self.try_session(rand::random_range(0..USERS)).await;
            if let Some(done) = work.as_mut().now_or_never() {
                return done;
            }
        }
    }
}

fn start(keywell: &Server, deployment: &Deployment, arguments: &[&str]) -> Process {
    let mut command = deployment.command(arguments[0]);
    command.args(&arguments[1..]).args([
        "--grpc-url",
        &keywell.grpc.url,
        "--registration",
        REGISTRATION_FILE,
    ]);
    Process::spawn(&mut command)
}

async fn serve(deployment: &Deployment, synapse: &Synapse, flags: &[&str]) -> Server {
    let keywell = deployment.serve(flags).await;
    synapse.await_recovery().await;
    keywell
}

async fn no_session_fails_through_adopting_a_restore_a_reset_leaving_and_adopting_again(
    backend: Backend,
) {
    let deployment = Deployment::for_homeserver(BINARY, backend).await;
    deployment.set_registration_field("rate_limited", false);
    let (synapse, mut bridge) =
        (Synapse::start(&deployment).await, SdkBridge::new(Sdk::Go, Mode::Transactions));
    let flags =
        [synapse.flag(), format!("--bridge-url={}", bridge.url()), "--delivery-lease=2s".into()];
    let flags = Vec::from_iter(flags.iter().map(String::as_str));
    let mut keywell = serve(&deployment, &synapse, &flags).await;
    bridge.start_with(&synapse.http.url, &["--ghosts", &USERS.to_string(), "--register"]).await;
    assert_eq!(synapse.one_time_key_rows().await, 50 * USERS as u64);
    keywell.http.ping().await.ok();
    let alice = Correspondent::register(&synapse).await;
    let mut sender = Sender { alice, bridge, keys: HashSet::new() };
    deployment.write("users", Vec::from_iter((0..USERS).map(user)).join("\n"));
    let run = async |sender: &mut Sender, keywell: &Server, arguments: &[&str]| -> Exit {
        let exit = sender.during(start(keywell, &deployment, arguments).wait()).await;
        exit.assert_success();
        exit
    };

    sender.bridge.move_to(&keywell.http.url);
    sender.sessions(0..20).await;
    keywell.await_metric("keywell_devices", 20.0).await;
    if backend == Backend::Embedded {
        run(&mut sender, &keywell, &["backup", "backup"]).await;
    }
    // The last five are not in the backup, and no longer have keys on Synapse.
    sender.sessions((0..10).chain(20..25)).await;
    eventually("their adoption", async || {
        (synapse.one_time_key_rows_of("@_bridge_24:%").await == 0).then_some(())
    })
    .await;
    keywell.process.stop(Signal::SIGTERM).await.assert_success();
    if backend == Backend::Embedded {
        deployment.shell("rm -r keywell-data").await;
        deployment.run_on_store(&["restore", "backup"]).await.assert_success();
    }
    let flags = [&flags[..], &["--restore-epoch=1"]].concat();
    keywell = serve(&deployment, &synapse, &flags).await;
    run(&mut sender, &keywell, &["resync"]).await;
    sender.sessions((0..30).chain([0; 10])).await;

    run(&mut sender, &keywell, &["adopt", "--users=users"]).await;
    assert_eq!(synapse.one_time_key_rows().await, 0);
    run(&mut sender, &keywell, &["device", "reset", &user(150), BOT_DEVICE]).await;
    sender.sessions([150; 10]).await;

    let mut leave = start(&keywell, &deployment, &["leave"]);
    sender
        .during(eventually("some keys to go back", async || {
            (synapse.one_time_key_rows().await > 1000).then_some(())
        }))
        .await;
    keywell.process.stop(Signal::SIGKILL).await;
    leave.stop(Signal::SIGKILL).await;
    keywell = serve(&deployment, &synapse, &flags).await;
    run(&mut sender, &keywell, &["leave"]).await.assert_prints("only passes traffic on");
    keywell.await_metric("keywell_devices", 0.0).await;
    sender.bridge.move_to(&synapse.http.url);
    sender.sessions(0..USERS).await;

    sender.bridge.move_to(&keywell.http.url);
    // An upload that is still on its way to Synapse would stay there.
    eventually("the last top-ups", async || {
        (synapse.one_time_key_rows().await >= 50 * USERS as u64).then_some(())
    })
    .await;
    run(&mut sender, &keywell, &["adopt", "--users=users"]).await;
    assert_eq!(synapse.one_time_key_rows().await, 0);
    sender.sessions((0..USERS).step_by(5)).await;
}
