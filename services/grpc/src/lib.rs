//! keywell's gRPC API for bridge workers.

mod access;
mod admin;
mod convert;
mod diagnosis;
mod findings;
mod keys;
mod messages;
mod meter;
mod overview;
mod status;
mod verdict;
mod watch;

use std::time::Duration;

use keywell_delivery::Eraser;
use keywell_keys::KeyService;
use keywell_proto::v1::{
    admin_service_server::{self, AdminServiceServer},
    key_service_server::{self, KeyServiceServer},
    message_service_server::{self, MessageServiceServer},
};
use keywell_transport::Budget;
use tokio_util::sync::CancellationToken;
use tonic::{Status, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};
use tonic_reflection::pb;

pub use self::{
    access::Access,
    overview::{Readiness, overview},
    status::{abridged, device_error, status},
    verdict::{DRAINING, bridge_state, homeserver_state, judge},
};

type Reply<T> = Result<tonic::Response<T>, Status>;

/// Health and reflection, which need no token and take only small messages.
fn is_open_to_all(uri: &axum::http::Uri) -> bool {
    uri.path().starts_with("/grpc.")
}

/// Sets what `grpc.health.v1` answers.
#[derive(Clone)]
pub struct Health(HealthReporter, Vec<&'static str>);

impl Health {
    pub fn also_report(&mut self, services: impl IntoIterator<Item = &'static str>) {
        self.1.extend(services);
    }

    pub async fn set_serving(&self, serving: bool) {
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in &self.1 {
            self.0.set_service_status(service, status).await;
        }
    }
}

/// Serves `routes` with their messages counted against `budget`. One that counts may pause
/// for `timeout`, and must not drip.
pub fn metered(
    routes: Routes,
    max_message_bytes: usize,
    budget: Budget,
    timeout: Duration,
) -> axum::Router {
    let meter = meter::Meter { budget, max_message_bytes, timeout };
    let count = axum::middleware::from_fn_with_state(meter, meter::count);
    routes.prepare().into_axum_router().layer(count)
}

/// The services of the gRPC listener, for [`Access`] to guard. Streams that would
/// run for ever end at `drain`.
pub fn routes(
    keys: KeyService,
    eraser: Eraser,
    readiness: tokio::sync::watch::Receiver<Readiness>,
    max_message_bytes: usize,
    drain: CancellationToken,
) -> (Routes, Health) {
    let relay = eraser.relay.clone();
    // With room of their own, so that a worker's two streams cost it one place each.
    let messages = MessageServiceServer::new(messages::Messages {
        mailbox: relay.mailbox(),
        streams: watch::Streams::new(drain.clone()),
    });
    let streams = watch::Streams::new(drain);
    let admin = AdminServiceServer::new(admin::Admin {
        keys: keys.clone(),
        relay,
        eraser,
        readiness,
        streams: streams.clone(),
    });
    let key_service = KeyServiceServer::new(keys::Keys(keys, streams))
        .max_decoding_message_size(max_message_bytes);
    let (reporter, health) = tonic_health::server::health_reporter();
    let routes = Routes::new(key_service)
        .add_service(admin)
        .add_service(messages.max_decoding_message_size(max_message_bytes))
        .add_service(health.max_decoding_message_size(Budget::UNCOUNTED_BYTES));
    let services = [
        "",
        key_service_server::SERVICE_NAME,
        admin_service_server::SERVICE_NAME,
        message_service_server::SERVICE_NAME,
    ];
    (routes, Health(reporter, services.into()))
}

/// Adds reflection, which needs no token. Of keywell's services it lists those that `health`
/// reports on, which are those that are served.
pub fn add_reflection(
    routes: Routes,
    health: &Health,
) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection = |own_name| {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(keywell_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        let served = health.1.iter().copied().filter(|name| !name.is_empty());
        let names = served.chain([tonic_health::pb::health_server::SERVICE_NAME, own_name]);
        names.fold(builder, |builder, name| builder.with_service_name(name))
    };
    let v1 = reflection(pb::v1::server_reflection_server::SERVICE_NAME).build_v1()?;
    let v1alpha =
        reflection(pb::v1alpha::server_reflection_server::SERVICE_NAME).build_v1alpha()?;
    Ok(routes
        .add_service(v1.max_decoding_message_size(Budget::UNCOUNTED_BYTES))
        .add_service(v1alpha.max_decoding_message_size(Budget::UNCOUNTED_BYTES)))
}
