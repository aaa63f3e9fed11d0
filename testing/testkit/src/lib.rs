//! Real devices and real keywell processes, for black-box tests.
//!
//! A [`Deployment`] is a registration and an empty store. It starts any number of [`Server`]s, each
//! with an [`Http`] and a [`Grpc`] client. A [`Device`] makes the keys to give them.
//! A [`Synapse`] is a real homeserver with the same registration.
//! Everything cleans up when dropped, and panics when it can't do its job.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod bridge;
mod cluster;
mod deployment;
mod device;
mod grpc;
mod http;
mod peer;
mod port;
mod process;
mod server;
mod signing;
mod synapse;
mod synapse_client;
mod upload;
mod wait;

pub use self::{
    bridge::{Bridge, COUNTS, FALLBACKS},
    cluster::{Cluster, Keyspace, required_variable},
    deployment::{AS_TOKEN, Backend, Deployment, FREE_PORTS, HS_TOKEN, REGISTRATION_FILE},
    device::Device,
    grpc::{Bearer, Grpc, GrpcClient},
    http::{CLAIM_PATH, Http, Reply, UPLOAD_PATH},
    peer::{Peer, Received, json_answer},
    port::free_port,
    process::{Exit, Process, Signal},
    server::Server,
    signing::{MASTER_KEY, MASTER_KEY_FLAG},
    synapse::{PASSWORD, Synapse},
    synapse_client::Client,
    upload::{Key, SIGNED_CURVE25519, Upload},
    wait::eventually,
};

/// Declares the tests `name::embedded` and `name::cluster` for each `async fn name(Backend)`.
#[macro_export]
macro_rules! on_both_stores {
    ($($(#[$embedded:meta])? $name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            $(#[$embedded])?
            async fn embedded() {
                super::$name($crate::Backend::Embedded).await;
            }

            #[tokio::test]
            #[ignore = "needs a CQL cluster: run scripts/test"]
            async fn cluster() {
                super::$name($crate::Backend::Cluster).await;
            }
        }
    )+};
}
