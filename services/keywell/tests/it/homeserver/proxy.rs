//! Routes that keywell only passes on.

use axum::{body::Body, response::Response};
use futures_util::{StreamExt, stream};
use keywell_testkit::{HS_TOKEN, Reply, Server};
use reqwest::Method;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::watch,
};

use super::serve_between;

/// The status line for a request that is sent exactly as it is spelt here.
pub async fn status_of(server: &Server, target: &str, more_headers: &str) -> String {
    let mut socket =
        TcpStream::connect(server.http.url.trim_start_matches("http://")).await.unwrap();
    let request = format!(
        "GET {target} HTTP/1.1\r\nhost: other.invalid\r\n{more_headers}connection: close\r\n\r\n"
    );
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    response["HTTP/1.1 ".len()..][..3].into()
}

#[tokio::test]
async fn paths_headers_bodies_and_errors_pass_intact() {
    let (server, homeserver, _bridge) = serve_between(&["--max-body-bytes=100"]).await;
    homeserver.answer_with(|request| async {
        Response::builder()
            .status(418)
            .header("retry-after", "3")
            .body(Body::from(request.body))
            .unwrap()
    });
    let (target, body) =
        ("/_matrix/media/v3/upload/%21a%2Fb%3Ahs?filename=a+b%26c", vec![0xff; 3 << 20]);
    let request =
        server.http.request(Method::PUT, target).bearer_auth("anything").header("x-custom", "kept");
    let response = request.body(body.clone()).send().await.unwrap();
    assert_eq!(
        (response.status().as_u16(), response.headers()["retry-after"].as_bytes()),
        (418, &b"3"[..])
    );
    assert!(response.bytes().await.unwrap() == body);
    let seen = homeserver.received().remove(0);
    assert_eq!((&*seen.method, &*seen.target), ("PUT", target));
    assert_eq!(
        [&seen.headers["authorization"], &seen.headers["x-custom"]],
        ["Bearer anything", "kept"]
    );
}

#[tokio::test]
async fn an_answer_is_streamed_while_the_homeserver_is_still_writing_it() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let (finish, finished) = watch::channel(false);
    homeserver.answer_with(move |_| {
        let mut finished = finished.clone();
        let rest = stream::once(async move { finished.wait_for(|it| *it).await.map(|_| "last") });
        async { Response::new(Body::from_stream(stream::iter([Ok("first")]).chain(rest))) }
    });
    let mut response =
        server.http.get("/_matrix/client/v1/media/download/hs/id").send().await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "first");
    finish.send(true).unwrap();
    assert_eq!(response.text().await.unwrap(), "last");
}

#[tokio::test]
async fn nothing_leaves_the_client_api_of_the_configured_homeserver() {
    let (server, homeserver, bridge) = serve_between(&[]).await;
    for target in [
        "/_synapse/admin/v1/users",
        "/_matrix/client/../../_synapse/admin",
        "/_matrix/client/%2e%2e%2Ffederation",
    ] {
        assert_eq!(status_of(&server, target, "").await, "404", "{target}");
    }
    assert_eq!(status_of(&server, "/_matrix/client/versions", "via: 1.1 keywell\r\n").await, "508");
    assert_eq!(status_of(&server, "/_matrix/client/unstable/fi.mau.as_sync", "").await, "501");
    assert!(homeserver.received().is_empty());
    let state_key = "/_matrix/client/v3/rooms/r/state/t/..";
    assert_eq!(status_of(&server, &format!("{}{state_key}", bridge.url), "").await, "200");
    assert_eq!(homeserver.received()[0].target, state_key);
    assert!(bridge.received().is_empty());
}

#[tokio::test]
async fn the_unstable_device_parameter_gets_its_stable_twin() {
    let (server, homeserver, _bridge) = serve_between(&[]).await;
    let target = "/_matrix/client/v3/capabilities?org.matrix.msc3202.device_id=A%2BB";
    Reply::to(server.http.get(target)).await.ok();
    assert_eq!(homeserver.received()[0].target, format!("{target}&device_id=A%2BB"));
}

#[tokio::test]
async fn appservice_routes_reach_the_bridge_only_with_the_homeservers_token() {
    let (server, _homeserver, bridge) = serve_between(&[]).await;
    let targets = [
        "/_matrix/app/v1/users/%40_bridge_a%3Alocalhost",
        "/rooms/%23a",
        "/_matrix/app/v1/thirdparty/user/x?nick=y",
    ];
    for target in targets {
        Reply::to(server.http.get(target).bearer_auth("wrong"))
            .await
            .assert_error(403, "M_FORBIDDEN");
        Reply::to(server.http.get(target).bearer_auth(HS_TOKEN)).await.ok();
    }
    assert!(bridge.received().iter().map(|request| &request.target).eq(targets));
}
