//! `<service>/<method> <message>` through the real gRPC routes: no call fails by the server's fault.

use std::sync::LazyLock;

use axum::{Router, body::Body, http::Request};
use http_body_util::BodyExt;

use keywell_grpc::Access;
use keywell_proto::v1::{
    account_key_service_server::AccountKeyServiceServer,
    send_key_service_server::SendKeyServiceServer,
};
use keywell_registration::Token;
use prost::encoding::{self, DecodeContext, WireType};
use tonic::{Code, Status};
use tower::ServiceExt;

use crate::server::{SERVER, stretched, unescaped};

static ROUTER: LazyLock<Router> = LazyLock::new(|| {
    let (routes, health) = keywell_grpc::routes(
        SERVER.keys.clone(),
        SERVER.eraser.clone(),
        tokio::sync::watch::channel(Ok(())).1,
        1 << 20,
        Default::default(),
    );
    let routes = keywell_grpc::add_reflection(routes, &health)
        .unwrap()
        .add_service(AccountKeyServiceServer::new(SERVER.signing.clone()))
        .add_service(SendKeyServiceServer::new(SERVER.signing.clone()));
    Access::of_operator(Token::new("a").unwrap()).guard(routes.into_axum_router())
});

pub fn run(data: &[u8]) -> bool {
    let [method, message] = data.splitn(2, |byte| *byte == b' ').collect::<Vec<_>>()[..] else {
        return false;
    };
    let message = unescaped(message);
    let message = with_long_fields(&message, 0).unwrap_or(message);
    let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let request = Request::post([b"/keywell.v1.", method].concat())
        .header("authorization", "Bearer a")
        .body(Body::from(frame));
    let Ok(request) = request else { return false };
    let router = ROUTER.clone();
    let status = SERVER.runtime.block_on(async {
        let (head, mut body) = router.oneshot(request).await.unwrap().into_parts();
        // Only the first response, since a stream may never end.
        let trailers = body.frame().await.and_then(|frame| frame.unwrap().into_trailers().ok());
        Status::from_header_map(&trailers.unwrap_or(head.headers))
    });
    let code = status.as_ref().map_or(Code::Ok, Status::code);
    assert!(![Code::Unavailable, Code::Internal, Code::Unknown].contains(&code), "{status:?}");
    code == Code::Ok
}

/// Stretches each text of a message, and of the messages in it. `None` if it is no message.
fn with_long_fields(mut message: &[u8], depth: u32) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while !message.is_empty() {
        let field = message;
        let (tag, kind) = encoding::decode_key(&mut message).ok()?;
        if kind == WireType::LengthDelimited {
            let mut value = Vec::new();
            encoding::bytes::merge(kind, &mut value, &mut message, DecodeContext::default())
                .ok()?;
            let inner = (depth < 3).then(|| with_long_fields(&value, depth + 1)).flatten();
            encoding::bytes::encode(tag, &inner.unwrap_or_else(|| stretched(&value)), &mut out);
        } else {
            encoding::skip_field(kind, tag, &mut message, DecodeContext::default()).ok()?;
            out.extend(&field[..field.len() - message.len()]);
        }
    }
    Some(out)
}
