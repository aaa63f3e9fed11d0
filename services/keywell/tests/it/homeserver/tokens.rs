//! Every route and every RPC, against every kind of token.

use keywell_testkit::{AS_TOKEN, Device, HS_TOKEN, MASTER_KEY_FLAG, Reply};
use tonic::Code;

use super::{ANNS_TOKEN, script, serve_between};
use crate::{raw_rpc, stocked};

const WORKERS_TOKEN: &str = "token-of-the-workers";
const TOKENS: [Option<&str>; 6] =
    [None, Some("wrong"), Some(HS_TOKEN), Some(AS_TOKEN), Some(ANNS_TOKEN), Some(WORKERS_TOKEN)];

const OF_THE_HOMESERVER: [&str; 14] = [
    "POST /_matrix/federation/v1/query/accounts",
    "POST /_matrix/federation/v1/query/org.matrix.12.4243.accounts",
    "POST /_matrix/app/v1/keys/claim",
    "POST /_matrix/app/unstable/org.matrix.msc3983/keys/claim",
    "POST /_matrix/app/v1/keys/query",
    "POST /_matrix/app/unstable/org.matrix.msc3984/keys/query",
    "PUT /_matrix/app/v1/transactions/1",
    "PUT /transactions/1",
    "POST /_matrix/app/v1/ping",
    "POST /_matrix/app/unstable/fi.mau.msc2659/ping",
    "GET /_matrix/app/v1/users/@_bridge_ben:localhost",
    "GET /_matrix/app/v1/thirdparty/protocol/irc",
    "GET /users/@_bridge_ben:localhost",
    "GET /rooms/%23room:localhost",
];

const OF_A_CLIENT: [&str; 10] = [
    "POST /_matrix/client/v3/keys/upload",
    "POST /_matrix/client/r0/keys/upload",
    "GET /_matrix/client/v3/sync",
    "POST /_matrix/client/v3/logout",
    "POST /_matrix/client/v3/logout/all",
    "POST /_matrix/client/v3/account/deactivate",
    "POST /_matrix/client/v3/delete_devices",
    "DELETE /_matrix/client/v3/devices/GHOST",
    "GET /_matrix/client/v3/capabilities",
    "GET /_matrix/media/v3/config",
];

#[tokio::test]
async fn each_route_admits_only_its_own_tokens_and_only_the_bridge_acts_for_another_user() {
    let (server, homeserver, _bridge) =
        serve_between(&["--grpc-token", WORKERS_TOKEN, MASTER_KEY_FLAG]).await;
    script(&homeserver, |request| {
        let token = request
            .headers
            .get("authorization")
            .and_then(|it| it.to_str().ok()?.strip_prefix("Bearer "));
        (![Some(AS_TOKEN), Some(ANNS_TOKEN)].contains(&token)).then(|| (401, serde_json::json!({})))
    });
    let ben = Device::ghost("ben");
    let of_homeserver = OF_THE_HOMESERVER.map(|route| (route, [401, 403, 200, 403, 403, 403]));
    for (route, statuses) in of_homeserver
        .into_iter()
        .chain(OF_A_CLIENT.map(|route| (route, [401, 401, 401, 200, 200, 401])))
    {
        for (token, status) in TOKENS.into_iter().zip(statuses) {
            stocked(&server, "ben", 3).await;
            let (method, path) = route.split_once(' ').unwrap();
            let body =
                r#"{"devices": ["GHOST"], "account_keys": [], "one_time_keys": {"k:1": "a key"}}"#;
            let mut request = server.http.request(method.parse().unwrap(), path).body(body);
            request = request.query(&[("user_id", &ben.user_id), ("device_id", &ben.device_id)]);
            if let Some(token) = token {
                request = request.bearer_auth(token);
            }
            let reply = Reply::to(request).await;
            assert_eq!(reply.status, status, "{route} with {token:?}: {reply:?}");
            if token != Some(AS_TOKEN) {
                let counts = server.http.upload(&ben.top_up()).await.ok();
                assert_eq!(
                    counts["one_time_key_counts"].to_string(),
                    r#"{"signed_curve25519":3}"#,
                    "{route} with {token:?}"
                );
                assert!(
                    !reply.text.contains(r#""signed_curve25519":3"#),
                    "{route} showed Ben's counts to {token:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn each_rpc_admits_only_the_grpc_token_or_else_the_as_token() {
    let paths = raw_rpc::all_paths();
    for (flags, admitted) in
        [(&[][..], AS_TOKEN), (&["--grpc-token", WORKERS_TOKEN], WORKERS_TOKEN)]
    {
        let (server, _homeserver, _bridge) =
            serve_between(&[flags, &[MASTER_KEY_FLAG]].concat()).await;
        for (path, token) in paths.iter().flat_map(|path| TOKENS.map(|token| (path, token))) {
            let code = raw_rpc::call(&server.grpc, path, token, Vec::new()).await;
            assert_ne!(code, Code::Unimplemented, "{path}");
            assert_eq!(
                code != Code::Unauthenticated,
                token == Some(admitted),
                "{path} with {token:?}: {code}"
            );
        }
    }
}
