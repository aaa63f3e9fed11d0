//! Inputs that are made to end the process, or to stop it, get an answer, and the replica goes on serving.

use keywell_proto::v1;
use keywell_testkit::{
    AS_TOKEN, Backend, Bridge, Device, Key, MASTER_KEY_FLAG, Peer, Reply, json_answer,
    on_both_stores,
};
use prost::{Message, encoding};
use prost_types::{FileDescriptorSet, field_descriptor_proto::Type};
use serde_json::json;
use tonic::Code;

use crate::{raw_rpc, serve, stocked, workers::FOR_WORKERS};

on_both_stores!(
    no_field_of_any_rpc_is_too_long_or_too_large_to_answer,
    the_longest_ids_that_the_flags_allow_can_be_stored_listed_and_scanned,
);

/// serde_json gives it a meaning as the first name of an object.
pub const PRIVATE_NAME: &str = "$serde_json::private::RawValue";

/// Each way to fill one field of a message, at any depth, with an extreme value.
fn extremes(files: &FileDescriptorSet, name: &str) -> Vec<Vec<u8>> {
    let mut messages = files.file.iter().flat_map(|file| &file.message_type);
    let message = messages.find(|it| name.ends_with(&format!(".{}", it.name()))).unwrap();
    let long = "a".repeat(70_000);
    let texts = ["", "@_bridge_", "!", "$"].map(|start| format!("{start}{long}:localhost"));
    let mut all = Vec::new();
    for field in &message.field {
        let tag = field.number().unsigned_abs();
        // The other names are good, so that the call gets as far as it can.
        let others = message.field.iter().filter(|other| other.number != field.number);
        let mut base = Vec::new();
        for other in others {
            let good = match other.name() {
                "user_id" => "@_bridge_ann:localhost",
                "device_id" => "GHOST",
                "room_id" => "!room:localhost",
                "domain" => "remote.example",
                "device" => "\n\x16@_bridge_ann:localhost\x12\x05GHOST",
                _ => continue,
            };
            encoding::string::encode(other.number().unsigned_abs(), &good.into(), &mut base);
        }
        let values = match field.r#type() {
            Type::Message => extremes(files, field.type_name()),
            Type::String | Type::Bytes => texts.iter().map(|it| it.clone().into()).collect(),
            _ => {
                encoding::uint64::encode(tag, &u64::MAX, &mut base);
                all.push(base);
                continue;
            }
        };
        all.extend(values.iter().map(|value| {
            let mut message = base.clone();
            encoding::bytes::encode(tag, value, &mut message);
            message
        }));
    }
    all
}

async fn no_field_of_any_rpc_is_too_long_or_too_large_to_answer(backend: Backend) {
    let bridge = Bridge::start().await;
    let server = serve(backend, &[MASTER_KEY_FLAG, FOR_WORKERS, &bridge.flag()]).await;
    // So that a stream of messages has a first answer.
    server.http.transaction("1", json!({"to_device": [{"to_user_id": "@a:localhost"}]})).await.ok();
    let files = FileDescriptorSet::decode(keywell_proto::DESCRIPTORS).unwrap();
    let (mut calls, mut failures) = (0, Vec::new());
    for service in files.file.iter().flat_map(|file| &file.service) {
        for method in &service.method {
            let path = format!("/keywell.v1.{}/{}", service.name(), method.name());
            for message in extremes(&files, method.input_type()) {
                let code = raw_rpc::call(&server.grpc, &path, Some(AS_TOKEN), message).await;
                if ![Code::Ok, Code::InvalidArgument, Code::NotFound, Code::Aborted].contains(&code)
                {
                    failures.push((method.name(), code));
                }
                calls += 1;
            }
        }
    }
    assert_eq!(failures, []);
    assert!(calls > 250, "{calls}");
    stocked(&server, "ben", 1).await;
}

async fn the_longest_ids_that_the_flags_allow_can_be_stored_listed_and_scanned(backend: Backend) {
    let server = serve(backend, &["--max-user-id-bytes=4096", "--max-device-id-bytes=4096"]).await;
    let user_id = Device::ghost(&"u".repeat(4096 - "@_bridge_:localhost".len())).user_id;
    for letter in ["A", "B", "C"] {
        let device = Device::new(&user_id, &letter.repeat(4096));
        server.grpc.upload(&device.top_up().keys([&Key::new("k:1", letter)])).await.unwrap();
    }
    let request = v1::ListDevicesRequest { user_id, page_token: "A".repeat(4096) };
    let listed = server.grpc.client().list_devices(request).await.unwrap().into_inner();
    assert_eq!(listed.devices.len(), 2);
    // Pages of two, so that a name becomes the resume token.
    let resync = v1::ResyncRequest { devices_per_second: 20, ..Default::default() };
    let mut request = tonic::Request::new(resync);
    request.metadata_mut().insert("authorization", format!("Bearer {AS_TOKEN}").parse().unwrap());
    let mut admin = v1::admin_service_client::AdminServiceClient::new(server.grpc.channel.clone());
    let (mut pages, mut scanned) = (admin.resync(request).await.unwrap().into_inner(), 0);
    while let Some(page) = pages.message().await.unwrap() {
        scanned = page.scanned;
    }
    assert_eq!(scanned, 3);
}

#[tokio::test]
async fn an_object_is_not_taken_for_the_key_in_its_string() {
    let server = serve(Backend::Embedded, &[]).await;
    let key = Key::new("k:1", json!({PRIVATE_NAME: "\"a key\""}));
    let refused = server.grpc.upload(&Device::ghost("ann").top_up().keys([&key])).await;
    assert_eq!(refused.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn no_name_in_an_event_holds_up_a_transaction_or_a_sync() {
    let (homeserver, bridge) = (Peer::start().await, Bridge::start().await);
    let flag = format!("--homeserver-url={}", homeserver.url);
    let server = serve(Backend::Embedded, &[&flag, &bridge.flag()]).await;
    for (id, spelling) in [("1", PRIVATE_NAME.into()), ("2", PRIVATE_NAME.replace('$', r"\u0024"))]
    {
        let body =
            format!(r#"{{"events":[{{"id":"{id}","content":{{ "{spelling}":"{spelling}"}}}}]}}"#);
        let expected = json!([{"id": id, "content": {format!("{PRIVATE_NAME} "): PRIVATE_NAME}}]);
        server.http.transaction(id, &body).await.ok();
        let delivered = bridge.await_transaction(|body| body["events"][0]["id"] == id).await;
        assert_eq!(delivered["events"], expected);

        homeserver.answer_with(move |_| std::future::ready(json_answer(200, &body)));
        let sync =
            server.http.get("/_matrix/client/v3/sync?user_id=@_bridge_a:localhost&device_id=D");
        let answer = Reply::to(sync.bearer_auth(AS_TOKEN)).await;
        assert!(answer.status == 200 && answer.text.contains(&*spelling), "{answer:?}");
    }
}
