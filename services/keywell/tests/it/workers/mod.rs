//! To-device messages for workers, and the libraries and examples that receive them.

mod backlog;
mod changes;
mod delivery;
mod examples;
pub mod fixture;
mod libraries;
mod receipts;

use std::{num::NonZeroU32, ops::Range};

use keywell_client::Shard;
use keywell_proto::v1;
use keywell_testkit::{Backend, Bridge, Deployment, Server};
use serde_json::{Value, json};
use tonic::{Status, Streaming};

const TO_DEVICE: &str = "de.sorunome.msc2409.to_device";
pub const FOR_WORKERS: &str = "--to-device-delivery=workers";
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(120);

struct Stack {
    server: Server,
    bridge: Bridge,
    deployment: Deployment,
}

impl Stack {
    async fn start(backend: Backend, flags: &[&str]) -> Self {
        Self::on(Deployment::new(crate::BINARY, backend).await, flags).await
    }

    async fn on(deployment: Deployment, flags: &[&str]) -> Self {
        let bridge = Bridge::start().await;
        let server = serve(&deployment, &bridge, &[&[FOR_WORKERS], flags].concat()).await;
        Self { server, bridge, deployment }
    }
}

async fn serve(deployment: &Deployment, bridge: &Bridge, flags: &[&str]) -> Server {
    deployment.serve(&[&[&bridge.flag(), "--delivery-lease=2s"], flags].concat()).await
}

fn user(number: u64) -> String {
    format!("@_bridge_{number}:localhost")
}

fn shard_of(user_id: &str, count: u32) -> u32 {
    Shard::of(user_id, NonZeroU32::new(count).unwrap()).index()
}

/// Message `number` is for one of twelve users.
fn message(number: u64, padding: usize) -> Value {
    let content = json!({"number": number, "padding": "x".repeat(padding)});
    json!({"to_user_id": user(number % 12), "to_device_id": "D", "type": "m.x", "content": content})
}

fn number_of(message: &Value) -> u64 {
    message["content"]["number"].as_u64().unwrap()
}

/// Those of `numbers` that are for a shard.
fn due(numbers: Range<u64>, index: u32, count: u32) -> Vec<u64> {
    numbers.filter(|number| shard_of(&user(number % 12), count) == index).collect()
}

/// One transaction.
async fn send(server: &Server, numbers: Range<u64>, padding: usize) {
    let messages = Vec::from_iter(numbers.clone().map(|number| message(number, padding)));
    server.http.transaction(&numbers.start.to_string(), json!({TO_DEVICE: messages})).await.ok();
}

async fn acknowledge(server: &Server, receipt: &[u8]) -> Result<(), Status> {
    let request = v1::AckMessagesRequest { receipt: receipt.into() };
    server.grpc.messages().ack_messages(request).await.map(drop)
}

/// A bare stream, which acknowledges only when it is told to.
pub struct Worker {
    stream: Streaming<v1::ReceiveMessagesResponse>,
    receipts: Vec<Vec<u8>>,
}

impl Worker {
    async fn try_connect(server: &Server, shard: u32, shard_count: u32) -> Result<Self, Status> {
        Self::call(server, v1::ReceiveMessagesRequest { shard, shard_count, ..Default::default() })
            .await
    }

    async fn call(server: &Server, request: v1::ReceiveMessagesRequest) -> Result<Self, Status> {
        // A connection of its own, so that a stream which isn't read stalls no other.
        let grpc = keywell_testkit::Grpc::new(&server.grpc.url, Some(keywell_testkit::AS_TOKEN));
        let stream = grpc.messages().receive_messages(request).await?.into_inner();
        Ok(Self { stream, receipts: Vec::new() })
    }

    pub async fn connect(server: &Server, index: u32, count: u32) -> Self {
        Self::try_connect(server, index, count).await.unwrap()
    }

    pub async fn answer(&mut self) -> Result<Vec<String>, Status> {
        let answer = tokio::time::timeout(PATIENCE, self.stream.message()).await.unwrap()?.unwrap();
        self.receipts.push(answer.receipt);
        Ok(answer.messages.into_iter().map(|message| message.json).collect())
    }

    /// Asserts that exactly these come next.
    async fn expect(&mut self, numbers: &[u64]) {
        assert!(!numbers.is_empty());
        let mut got = Vec::new();
        while got.len() < numbers.len() && numbers.starts_with(&got) {
            let answer = self.answer().await.unwrap();
            got.extend(answer.iter().map(|json| number_of(&serde_json::from_str(json).unwrap())));
        }
        assert_eq!(got, numbers);
    }

    async fn acknowledge_all(&mut self, server: &Server) {
        for receipt in self.receipts.drain(..) {
            acknowledge(server, &receipt).await.unwrap();
        }
    }

    async fn take(&mut self, server: &Server, numbers: &[u64]) {
        self.expect(numbers).await;
        self.acknowledge_all(server).await;
    }
}
