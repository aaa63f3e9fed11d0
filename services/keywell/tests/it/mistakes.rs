//! Settings that would mix up two bridges, or undo a restore.

use keywell_testkit::{Backend, Deployment, FREE_PORTS, Process, Server, Signal, on_both_stores};

use crate::{BINARY, stocked};

on_both_stores!(
    a_store_refuses_a_second_registration_until_it_is_rebound,
    raising_the_epoch_warns_of_its_effect,
);

async fn a_store_refuses_a_second_registration_until_it_is_rebound(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let mut server = deployment.serve(&[]).await;
    let (device, _) = stocked(&server, "ann", 2).await;
    server.process.stop(Signal::SIGTERM).await;

    deployment.set_registration_field("id", "another-bridge");
    let refusal = Process::run(&mut deployment.serve_command(&["--restore-epoch=1"])).await;
    for text in ["\"test-bridge\"", "\"another-bridge\"", "keywell rebind"] {
        refusal.assert_failure_naming(text);
    }
    let doctor = deployment.operate(&["doctor", "--restore-epoch=1"]).await.stdout;
    for text in ["FAIL  store", "keywell rebind", "discards every one-time key"] {
        assert!(doctor.contains(text), "{doctor}");
    }
    deployment.operate(&["rebind"]).await.assert_success();
    assert_eq!(deployment.serve(&[]).await.http.count(&device).await, 2);
    deployment.set_registration_field("id", "test-bridge");
    Process::run(&mut deployment.serve_command(&[])).await.assert_failure_naming("keywell rebind");
}

#[tokio::test]
async fn the_generated_registration_marks_nothing_and_opens_no_marked_store() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let trial = || {
        let mut command = deployment.command("serve");
        command.args(FREE_PORTS);
        command
    };
    Server::start(&deployment, trial()).await.process.stop(Signal::SIGTERM).await;
    deployment.serve(&[]).await.process.stop(Signal::SIGTERM).await;
    Process::run(&mut trial()).await.assert_failure_naming("--registration");
}

async fn raising_the_epoch_warns_of_its_effect(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    for (epoch, warns) in [(0, false), (3, true), (3, false)] {
        let mut server = deployment.serve(&[&format!("--restore-epoch={epoch}")]).await;
        let log = server.process.stop(Signal::SIGTERM).await.stderr;
        let is_warning =
            |line: &str| ["WARN", "to 3", "discarded"].iter().all(|it| line.contains(it));
        assert_eq!(log.lines().any(is_warning), warns, "{log}");
    }
}

#[tokio::test]
async fn settings_from_before_a_restore_serve_the_restored_store() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let mut server = deployment.serve(&[]).await;
    let (device, _) = stocked(&server, "ann", 2).await;
    let mut history = vec![["--data-dir=keywell-data".to_owned(), "--restore-epoch=0".into()]];
    for epoch in 1..=2 {
        let (file, folder) =
            (format!("backup-{epoch}"), format!("--data-dir=keywell-data/r{epoch}"));
        deployment.operate(&["backup", &file]).await.assert_success();
        Process::run(deployment.command("restore").args([&file, &folder])).await.assert_success();
        let restored = [folder.clone(), format!("--restore-epoch={epoch}")];
        // A trial beside the store in use replaces nothing.
        drop(deployment.serve(&[&restored[0], &restored[1]]).await);
        assert!(
            !deployment.dir().join(format!("keywell-data/store.before-restore-{epoch}")).exists()
        );
        server.process.stop(Signal::SIGTERM).await;

        server = deployment.serve(&[&restored[0], &restored[1]]).await;
        let (newer, _) = stocked(&server, &format!("newer{epoch}"), 1).await;
        history.push([folder, "--restore-epoch=0".into()]);
        for [folder, epoch] in &history {
            server.process.stop(Signal::SIGTERM).await;
            server = deployment.serve(&[folder, epoch]).await;
            assert_eq!((server.http.count(&device).await, server.http.count(&newer).await), (0, 1));
            assert!(server.process.stderr().contains("from before a restore"));
        }
        history.push(restored);
    }
}

#[tokio::test]
#[ignore = "needs a CQL cluster: run scripts/test"]
async fn a_keyspace_that_was_retired_is_never_served_again() {
    let old = Deployment::new(BINARY, Backend::Cluster).await;
    let restored = Deployment::new(BINARY, Backend::Cluster).await;
    let retire = async |deployment: &Deployment| {
        let mut command = deployment.migrate_command();
        let flags = Vec::from_iter(command.get_args().skip(1).map(|it| it.to_owned()));
        command = deployment.command("retire-keyspace");
        Process::run(command.arg(&old.keyspace().name).args(&flags[..flags.len() - 1])).await
    };
    retire(&old).await.assert_failure_naming("in use");
    retire(&restored).await.assert_success();
    Process::run(&mut old.serve_command(&["--restore-epoch=1"]))
        .await
        .assert_failure_naming("retired");
    restored.serve(&["--restore-epoch=1"]).await;
}

#[tokio::test]
async fn a_url_that_ends_in_the_matrix_prefix_is_refused() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let check = ["config", "check", "--homeserver-url=http://127.0.0.1:8008/_matrix/"];
    deployment.operate(&check).await.assert_failure_naming("leave out /_matrix");
}
