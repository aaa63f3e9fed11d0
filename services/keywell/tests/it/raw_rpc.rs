//! Calls any RPC with any bytes.

use keywell_testkit::Grpc;
use prost::{
    Message,
    bytes::{Buf, BufMut},
};
use tonic::{
    Code, Request, Status,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

struct Raw;

impl Codec for Raw {
    type Decode = ();
    type Decoder = Self;
    type Encode = Vec<u8>;
    type Encoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Error = Status;
    type Item = Vec<u8>;

    fn encode(&mut self, message: Vec<u8>, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Error = Status;
    type Item = ();

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<()>, Status> {
        buffer.advance(buffer.remaining());
        Ok(Some(()))
    }
}

/// The status of the call, as far as its first response.
pub async fn call(grpc: &Grpc, path: &str, token: Option<&str>, message: Vec<u8>) -> Code {
    let (mut client, mut request) =
        (tonic::client::Grpc::new(grpc.channel.clone()), Request::new(message));
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    client.ready().await.unwrap();
    let first = async {
        client
            .server_streaming(request, path.parse().unwrap(), Raw)
            .await?
            .into_inner()
            .message()
            .await
    };
    first.await.map_or_else(|status| status.code(), |_| Code::Ok)
}

pub fn all_paths() -> Vec<String> {
    let files = prost_types::FileDescriptorSet::decode(keywell_proto::DESCRIPTORS).unwrap().file;
    let services = files.iter().flat_map(|file| &file.service);
    let paths = Vec::from_iter(services.flat_map(|it| {
        it.method.iter().map(|method| format!("/keywell.v1.{}/{}", it.name(), method.name()))
    }));
    assert!(paths.len() >= 14);
    paths
}
