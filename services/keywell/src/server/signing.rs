//! What `--master-key-file` adds to the listeners.

use std::sync::Arc;

use keywell_gateway::Extension;
use keywell_grpc::Health;
use keywell_proto::v1::{
    account_key_service_server::{self, AccountKeyServiceServer},
    send_key_service_server::{self, SendKeyServiceServer},
};
use keywell_signing::Signing;
use tonic::{Status, service::Routes};

const SERVICES: [&str; 2] =
    [account_key_service_server::SERVICE_NAME, send_key_service_server::SERVICE_NAME];

pub fn http_route(signing: Signing) -> Extension {
    let paths = signing.query_paths();
    let answer = move |body: String| {
        let signing = signing.clone();
        Box::pin(async move { signing.answer_query(&body).await }) as _
    };
    Extension { paths, answer: Arc::new(answer) }
}

pub fn add_grpc_services(
    routes: Routes,
    health: &mut Health,
    signing: &Signing,
    limit: usize,
) -> Routes {
    health.also_report(SERVICES);
    let account_keys =
        AccountKeyServiceServer::new(signing.clone()).max_decoding_message_size(limit);
    let send_keys = SendKeyServiceServer::new(signing.clone()).max_decoding_message_size(limit);
    routes.add_service(account_keys).add_service(send_keys)
}

/// For a server without a master key. An unknown service's answer would name no cause.
pub fn refuse_grpc_services(routes: Routes) -> Routes {
    let refuse = axum::routing::any(async || {
        Status::unimplemented("Account keys and send keys are off: serve with --master-key-file")
            .into_http::<axum::body::Body>()
    });
    let add =
        |router: axum::Router, name| router.route(&format!("/{name}/{{rpc}}"), refuse.clone());
    SERVICES.into_iter().fold(routes.into_axum_router(), add).into()
}
