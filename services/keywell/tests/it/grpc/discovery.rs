//! Health and reflection, which probes and tools call without a token.

use std::collections::BTreeSet;

use futures_util::stream;
use keywell_testkit::{Backend, MASTER_KEY_FLAG, Server};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::serve;

const SERVICE: &str = "keywell.v1.KeyService";
const MESSAGES: &str = "keywell.v1.MessageService";

#[tokio::test]
async fn health_says_serving_for_the_server_and_the_service() {
    let server = serve(Backend::Embedded, &[]).await;
    let mut client = HealthClient::new(server.grpc.channel.clone());
    for service in ["", SERVICE, MESSAGES] {
        let response = client.check(HealthCheckRequest { service: service.into() }).await.unwrap();
        assert_eq!(response.get_ref().status(), ServingStatus::Serving, "{service:?}");
    }
}

#[tokio::test]
async fn reflection_lists_the_signing_services_only_when_they_are_on() {
    let always = [
        "grpc.health.v1.Health",
        "grpc.reflection.v1.ServerReflection",
        "keywell.v1.AdminService",
        SERVICE,
        MESSAGES,
    ];
    let signing = ["keywell.v1.AccountKeyService", "keywell.v1.SendKeyService"];
    for (flags, more) in [(&[][..], &[][..]), (&[MASTER_KEY_FLAG], &signing)] {
        let server = serve(Backend::Embedded, flags).await;
        let answer = reflect(&server, MessageRequest::ListServices(String::new())).await;
        let MessageResponse::ListServicesResponse(list) = answer else { panic!("{answer:?}") };
        let listed = BTreeSet::from_iter(list.service.iter().map(|service| &*service.name));
        assert_eq!(listed, always.iter().chain(more).copied().collect());
    }
}

#[tokio::test]
async fn reflection_describes_the_calls() {
    let server = serve(Backend::Embedded, &[]).await;
    let answer = reflect(&server, MessageRequest::FileContainingSymbol(SERVICE.into())).await;
    let MessageResponse::FileDescriptorResponse(files) = answer else { panic!("{answer:?}") };
    assert!(String::from_utf8_lossy(&files.file_descriptor_proto[0]).contains("BulkUploadKeys"));
}

async fn reflect(server: &Server, question: MessageRequest) -> MessageResponse {
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let mut client = ServerReflectionClient::new(server.grpc.channel.clone());
    let mut answers = client.server_reflection_info(stream::iter([request])).await.unwrap();
    answers.get_mut().message().await.unwrap().unwrap().message_response.unwrap()
}
