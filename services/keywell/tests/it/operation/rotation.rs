//! Tokens change under a running replica.

use keywell_testkit::{
    AS_TOKEN, Backend, CLAIM_PATH, Deployment, HS_TOKEN, Reply, Server, UPLOAD_PATH, eventually,
};

use crate::BINARY;

/// Whether each of the homeserver's, the bridge's and the workers' tokens is accepted.
async fn accepts(server: &Server, [hs_token, as_token, grpc_token]: [&str; 3]) -> [bool; 3] {
    let post = async |path, token| {
        Reply::to(server.http.post(path, "{}").query(&[("device_id", "D")]).bearer_auth(token))
            .await
    };
    [
        post(CLAIM_PATH, hs_token).await.status == 200,
        post(UPLOAD_PATH, as_token).await.status == 200,
        server.grpc.with_token(Some(grpc_token)).claim(Vec::new()).await.is_ok(),
    ]
}

#[tokio::test]
async fn every_token_is_rotated_without_a_refusal() {
    let (old, new) = ([HS_TOKEN, AS_TOKEN, "old-grpc"], ["new-hs", "new-as", "new-grpc"]);
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let write = |texts: [&str; 3]| {
        ["hs", "as", "grpc"].iter().zip(texts).for_each(|(name, text)| deployment.write(name, text))
    };
    write(["", "", "old-grpc"]);
    let server = deployment
        .serve(&["--extra-hs-token-file=hs", "--extra-as-token-file=as", "--grpc-token-file=grpc"])
        .await;
    let change = async |kept, changed, to| {
        let has_changed = async || {
            assert_eq!(accepts(&server, kept).await, [true; 3]);
            (accepts(&server, changed).await == [to; 3]).then_some(())
        };
        eventually("the new files to count", has_changed).await;
    };
    assert_eq!(accepts(&server, new).await, [false; 3]);
    write(["new-hs", "new-as", "old-grpc\nnew-grpc"]);
    change(old, new, true).await;

    write(["new-hs", "new-as", "not a token"]);
    server.await_metric("keywell_secrets_stale", 1.0).await;
    assert_eq!([accepts(&server, old).await, accepts(&server, new).await], [[true; 3]; 2]);

    deployment.set_registration_field("hs_token", "new-hs");
    deployment.set_registration_field("as_token", "new-as");
    write(["", "", "new-grpc"]);
    change(new, old, false).await;
    server.await_metric("keywell_secrets_stale", 0.0).await;
    assert!(!server.process.stderr().contains("new-"));
}

#[tokio::test]
async fn a_token_is_revoked_while_another_tokens_file_is_broken() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    ["hs", "as"].iter().for_each(|name| deployment.write(name, "revoked"));
    let server = deployment.serve(&["--extra-hs-token-file=hs", "--extra-as-token-file=as"]).await;
    assert_eq!(accepts(&server, ["revoked"; 3]).await, [true; 3]);

    deployment.write("hs", "not a token");
    deployment.write("as", "");
    let is_revoked =
        async || (accepts(&server, ["revoked"; 3]).await == [true, false, false]).then_some(());
    eventually("the as_token's file to count", is_revoked).await;
    server.await_metric("keywell_secrets_stale", 1.0).await;
}

#[tokio::test]
async fn a_comment_in_a_token_file_is_no_token_at_the_start_or_later() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let write = |text: &str| ["hs", "as", "grpc"].iter().for_each(|it| deployment.write(it, text));
    write("#\n#rotated-in-may\nold#1\n");
    let server = deployment
        .serve(&["--extra-hs-token-file=hs", "--extra-as-token-file=as", "--grpc-token-file=grpc"])
        .await;
    for (token, expected) in [("#", false), ("#rotated-in-may", false), ("old#1", true)] {
        assert_eq!(accepts(&server, [token; 3]).await, [expected; 3], "{token}");
    }

    write("  # Für später\n#old#1\nnew\t# since June\n");
    let is_new = async || (accepts(&server, ["new"; 3]).await == [true; 3]).then_some(());
    eventually("the new files to count", is_new).await;
    for token in ["old#1", "#old#1"] {
        assert_eq!(accepts(&server, [token; 3]).await, [false; 3], "{token}");
    }
}
