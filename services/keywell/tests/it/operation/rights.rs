//! The narrow tokens of workers and signers, and the log of what is destroyed or exported.

use keywell_proto::v1::{WatchCountsRequest, key_service_client::KeyServiceClient};
use keywell_testkit::{AS_TOKEN, Backend, Deployment, MASTER_KEY_FLAG, Server, eventually};
use tonic::{Code, Request};

use crate::{BINARY, raw_rpc};

const FLAGS: [&str; 3] =
    ["--worker-token-file=workers", "--signing-token-file=signers", MASTER_KEY_FLAG];

async fn serve() -> (Deployment, Server) {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    deployment.write("workers", "# One for each team\r\nworker-1\r\nworker-2\r\nof-both\r\n");
    deployment.write("signers", "signer-1\nof-both");
    let server = deployment.serve(&FLAGS).await;
    (deployment, server)
}

#[tokio::test]
async fn each_kind_of_token_opens_only_its_own_services() {
    let (_deployment, server) = serve().await;
    for path in raw_rpc::all_paths() {
        let is_of = |services: [&str; 2]| services.iter().any(|it| path.contains(it));
        let of_workers = is_of([".KeyService/", ".MessageService/"]);
        let of_signers = is_of([".AccountKeyService/", ".SendKeyService/"]);
        for (token, is_admitted) in [
            (AS_TOKEN, true),
            ("worker-2", of_workers),
            ("signer-1", of_signers),
            ("of-both", of_workers || of_signers),
        ] {
            let code = raw_rpc::call(&server.grpc, &path, Some(token), Vec::new()).await;
            assert_ne!(code, Code::Unauthenticated, "{path} with {token}");
            assert_eq!(code != Code::PermissionDenied, is_admitted, "{path} with {token}: {code}");
        }
    }
}

#[tokio::test]
async fn a_removed_token_ends_its_streams_and_no_others() {
    let (deployment, server) = serve().await;
    let watch = async |token: &str| {
        let mut request = Request::new(WatchCountsRequest::default());
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        let mut client = KeyServiceClient::new(server.grpc.channel.clone());
        client.watch_counts(request).await.unwrap().into_inner()
    };
    let (mut removed, mut kept) = (watch("worker-1").await, watch("worker-2").await);
    deployment.write("workers", "worker-2");
    let end = async {
        loop {
            if let Err(status) = removed.message().await.map(Option::unwrap) {
                return status;
            }
        }
    };
    let status = tokio::time::timeout(std::time::Duration::from_secs(60), end).await.unwrap();
    assert_eq!(status.code(), Code::Unauthenticated, "{status}");

    crate::stocked(&server, "ann", 1).await;
    while kept.message().await.unwrap().unwrap().changes.is_empty() {}
}

#[tokio::test]
async fn a_narrow_token_that_would_open_everything_is_refused_and_others_are_still_removed() {
    let (deployment, server) = serve().await;
    deployment.write("workers", format!("worker-1\n{AS_TOKEN}"));
    deployment.write("signers", "");
    server.await_metric("keywell_secrets_stale", 1.0).await;
    let list = "/keywell.v1.SendKeyService/ListSendKeys";
    eventually("the signer's token to go", async || {
        let code = raw_rpc::call(&server.grpc, list, Some("signer-1"), Vec::new()).await;
        (code == Code::Unauthenticated).then_some(())
    })
    .await;
    let log = server.process.stderr();
    assert!(log.contains("--worker-token-file holds the token that opens everything"), "{log}");
    assert!(!log.contains(AS_TOKEN));
}

#[tokio::test]
async fn a_call_that_destroys_or_exports_is_logged_with_its_kind_of_token_and_its_caller() {
    let (_deployment, server) = serve().await;
    for (rpc, token) in [
        ("KeyService/GetCounts", "worker-1"),
        ("KeyService/DeleteUser", "worker-1"),
        ("SendKeyService/ExportSendKeys", "signer-1"),
        ("AdminService/Backup", AS_TOKEN),
    ] {
        raw_rpc::call(&server.grpc, &format!("/keywell.v1.{rpc}"), Some(token), Vec::new()).await;
    }
    let logged = async || Some(server.process.stderr()).filter(|log| log.contains("\"Backup\""));
    let log = eventually("the last line", logged).await;
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains("destroys or exports")));
    let expected =
        [("DeleteUser", "worker"), ("ExportSendKeys", "signing"), ("Backup", "operator")];
    assert_eq!(lines.len(), expected.len(), "{log}");
    for (line, (rpc, kind)) in lines.iter().zip(expected) {
        assert!(line.contains(&format!("rpc={rpc:?} token={kind:?} caller=127.0.0.1:")), "{line}");
    }
    assert!(["worker-1", "signer-1", AS_TOKEN].iter().all(|token| !log.contains(token)));
}
