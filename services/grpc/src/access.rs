//! Which token opens which service, for how long, and the log of calls that destroy or export.

use std::{net::SocketAddr, time::Duration};

use axum::{
    body::Body,
    extract::{Request, State},
    http::{HeaderMap, header::AUTHORIZATION},
    middleware::Next,
    response::Response,
};
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyStream, StreamBody};
use keywell_proto::v1::{
    account_key_service_server, key_service_server, message_service_server, send_key_service_server,
};
use keywell_registration::{Token, bearer};
use tonic::Status;

/// How often an open stream's token is checked again.
const RECHECK: Duration = Duration::from_secs(1);

/// The RPCs that destroy or export something.
const AUDITED: [&str; 16] = [
    "Backup",
    "DeleteDevice",
    "DeleteUser",
    "DropSetAside",
    "EraseAccounts",
    "EraseUsers",
    "ExportSendKeys",
    "GetTransaction",
    "Leave",
    "Repair",
    "ReplaceAccountKey",
    "ResetKeys",
    "RetireMasterKeys",
    "RetireSendKey",
    "RotateSendKey",
    "SkipTransaction",
];

/// The tokens of a gRPC listener.
#[derive(Clone, Debug)]
pub struct Access {
    /// Opens every service.
    pub operator: Token,
    pub worker: Token,
    pub signing: Token,
}

impl Access {
    pub fn of_operator(operator: Token) -> Self {
        Self { operator, worker: Token::none(), signing: Token::none() }
    }

    /// `router`, for callers whose token opens the service.
    pub fn guard(self, router: axum::Router) -> axum::Router {
        router.layer(axum::middleware::from_fn_with_state(self, check))
    }

    /// The kind of the token, and the token.
    fn admit(&self, presented: &[u8], service: &str) -> Result<(&'static str, &Token), Status> {
        let narrow = match service {
            key_service_server::SERVICE_NAME | message_service_server::SERVICE_NAME => {
                Some(("worker", &self.worker))
            }
            account_key_service_server::SERVICE_NAME | send_key_service_server::SERVICE_NAME => {
                Some(("signing", &self.signing))
            }
            _ => None,
        };
        let mut opening = narrow.into_iter().chain([("operator", &self.operator)]);
        opening.find(|(_, token)| token.matches(presented)).ok_or_else(|| {
            if self.worker.matches(presented) {
                Status::permission_denied(
                    "A token of --worker-token-file opens only KeyService and MessageService",
                )
            } else if self.signing.matches(presented) {
                Status::permission_denied(
                    "A token of --signing-token-file opens only AccountKeyService and SendKeyService",
                )
            } else {
                Status::unauthenticated("The token is wrong (--grpc-token or the as_token, --worker-token-file or --signing-token-file)")
            }
        })
    }
}

async fn check(State(access): State<Access>, request: Request, next: Next) -> Response {
    let path = request.uri().path().trim_start_matches('/');
    if crate::is_open_to_all(request.uri()) {
        return next.run(request).await;
    }
    let (service, rpc) = path.split_once('/').unwrap_or_default();
    let Some(presented) = request.headers().get(AUTHORIZATION).and_then(|it| bearer(it.as_bytes()))
    else {
        return Status::unauthenticated("Send the metadata `authorization: Bearer <token>`")
            .into_http();
    };
    let (kind, token) = match access.admit(presented, service) {
        Ok(admitted) => admitted,
        Err(refusal) => return refusal.into_http(),
    };
    if AUDITED.contains(&rpc) {
        let caller = request.extensions().get::<SocketAddr>();
        let caller = caller.map_or("this-process".into(), ToString::to_string);
        tracing::info!(rpc, token = kind, %caller, "a call destroys or exports something");
    }
    let (token, presented) = (token.clone(), presented.to_vec());
    let response = next.run(request).await;
    // A call that failed at once must stay without a body, or clients wait for trailers.
    if response.headers().contains_key(Status::GRPC_STATUS) {
        return response;
    }
    response.map(|body| {
        end_when(body, async move {
            // An answer that is ready at once costs no timer.
            tokio::task::yield_now().await;
            loop {
                tokio::time::sleep(RECHECK).await;
                if !token.matches(&presented) {
                    return;
                }
            }
        })
    })
}

/// Every frame of `body` holds whole messages, so trailers may follow any.
fn end_when(body: Body, revoked: impl Future<Output = ()> + Send + 'static) -> Body {
    let frames = BodyStream::new(body).take_until(Box::pin(revoked));
    Body::new(StreamBody::new(stream::unfold(Some(frames), async |frames| {
        let mut frames = frames?;
        match frames.next().await {
            Some(frame) => Some((frame, Some(frames))),
            None => frames.take_result().map(|_| (refusal_as_trailers(), None)),
        }
    })))
}

fn refusal_as_trailers() -> Result<Frame<bytes::Bytes>, axum::Error> {
    let mut trailers = HeaderMap::new();
    let refusal = Status::unauthenticated("The token was removed: resume with a new one");
    refusal.add_header(&mut trailers).map_err(axum::Error::new)?;
    Ok(Frame::trailers(trailers))
}
