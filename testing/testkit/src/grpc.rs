//! Speaks gRPC to keywell, as a bridge's worker would.

use keywell_proto::v1::{
    self, key_service_client::KeyServiceClient, message_service_client::MessageServiceClient,
};
use tonic::{
    Request, Status,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, Endpoint},
};

use crate::{Device, Key, Upload, wait::PATIENCE};

/// The generated client, with a token.
pub type GrpcClient = KeyServiceClient<InterceptedService<Channel, Bearer>>;

/// Adds a token, if there is one, to each call.
#[derive(Clone)]
pub struct Bearer(Option<String>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            let value = format!("Bearer {token}").parse().unwrap();
            request.metadata_mut().insert("authorization", value);
        }
        Ok(request)
    }
}

/// A client of one replica.
#[derive(Clone)]
pub struct Grpc {
    /// `http://host:port`.
    pub url: String,
    /// The bare connection, for other services' clients.
    pub channel: Channel,
    pub(crate) token: Bearer,
}

impl Grpc {
    /// Connects when first used.
    pub fn new(url: &str, token: Option<&str>) -> Self {
        let endpoint = Endpoint::from_shared(url.to_owned()).unwrap().timeout(PATIENCE);
        Self {
            url: url.into(),
            channel: endpoint.connect_lazy(),
            token: Bearer(token.map(String::from)),
        }
    }

    /// The same connection with another token, or none.
    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: Bearer(token.map(String::from)), ..self.clone() }
    }

    /// For any call that has no helper here.
    pub fn client(&self) -> GrpcClient {
        KeyServiceClient::with_interceptor(self.channel.clone(), self.token.clone())
            .max_decoding_message_size(usize::MAX)
    }

    /// For to-device messages, with the default limit on an answer's size.
    pub fn messages(&self) -> MessageServiceClient<InterceptedService<Channel, Bearer>> {
        MessageServiceClient::with_interceptor(self.channel.clone(), self.token.clone())
    }

    /// `UploadKeys`.
    pub async fn upload(&self, upload: &Upload) -> Result<v1::Counts, Status> {
        let response = self.client().upload_keys(upload.message()).await?;
        Ok(response.into_inner().counts.expect("counts"))
    }

    /// `BulkUploadKeys`, read to its end.
    pub async fn bulk_upload(&self, uploads: &[Upload]) -> Vec<v1::BulkUploadKeysResponse> {
        let request =
            |upload: &Upload| v1::BulkUploadKeysRequest { upload: Some(upload.message()) };
        let requests = futures_util::stream::iter(Vec::from_iter(uploads.iter().map(request)));
        let mut stream = self.client().bulk_upload_keys(requests).await.unwrap().into_inner();
        let mut responses = Vec::new();
        while let Some(response) = stream.message().await.unwrap() {
            responses.push(response);
        }
        responses
    }

    /// Stores the keys of many devices, and asserts that none was refused.
    pub async fn load(&self, uploads: &[Upload]) {
        let responses = self.bulk_upload(uploads).await;
        assert_eq!(responses.len(), uploads.len());
        assert_eq!(responses.iter().find(|response| response.error.is_some()), None);
    }

    /// `ClaimKeys`.
    pub async fn claim(&self, claims: Vec<v1::Claim>) -> Result<Vec<v1::ClaimResult>, Status> {
        let request = v1::ClaimKeysRequest { claims, always_include_fallback: false };
        Ok(self.client().claim_keys(request).await?.into_inner().results)
    }

    /// Claims `count` `signed_curve25519` keys: one-time keys in order, then any fallback key.
    pub async fn claim_keys(&self, device: &Device, count: u32) -> Vec<Key> {
        let claim = v1::Claim { device: Some(device.message()), count, ..Default::default() };
        let result = self.claim(vec![claim]).await.unwrap().remove(0);
        assert_eq!(result.error, None);
        result.one_time_keys.iter().chain(&result.fallback_key).map(Key::from).collect()
    }

    /// What a device holds, or `None` if keywell doesn't hold the device.
    pub async fn counts(&self, device: &Device) -> Option<v1::Counts> {
        let request = v1::GetCountsRequest { devices: vec![device.message()] };
        let result =
            self.client().get_counts(request).await.unwrap().into_inner().results.remove(0);
        assert_eq!(result.error, None);
        result.counts
    }

    /// `DeleteDevice`. True if keywell held the device.
    pub async fn delete_device(&self, device: &Device) -> bool {
        let request = v1::DeleteDeviceRequest { device: Some(device.message()) };
        self.client().delete_device(request).await.unwrap().into_inner().deleted
    }
}
