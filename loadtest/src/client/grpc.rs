//! The gRPC API. Clones of a client share one HTTP/2 connection.

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use hyper::Uri;
use keywell_client::resending_unsent;
use keywell_proto::v1::{
    self, admin_service_client::AdminServiceClient, key_service_client::KeyServiceClient,
};
use tonic::{Request, Status, Streaming, metadata::AsciiMetadataValue, transport::Channel};

use super::in_time;
use crate::{
    keys::{ALGORITHM, SignedDevice},
    population::Population,
    target::Connector,
};

/// The answer for 50,000 devices is over tonic's default of 4 MiB.
const MAX_ANSWER_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct GrpcClient {
    service: KeyServiceClient<Channel>,
    admin: AdminServiceClient<Channel>,
    token: AsciiMetadataValue,
}

impl GrpcClient {
    pub fn upload_request(population: &Population, signed: SignedDevice) -> v1::UploadKeysRequest {
        let keys = signed.one_time_keys.into_iter().map(|(key_id, json)| v1::Key { key_id, json });
        v1::UploadKeysRequest {
            device: Some(named(population, signed.device)),
            device_keys_json: signed.device_keys_json.unwrap_or_default(),
            one_time_keys: keys.collect(),
            fallback_keys: Vec::new(),
        }
    }

    pub async fn connect(url: &Uri, connector: Connector, authorization: &str) -> Result<Self> {
        let mut token = AsciiMetadataValue::try_from(authorization)
            .context("the token holds a character that no header can")?;
        token.set_sensitive(true);
        let endpoint = Channel::builder(url.clone());
        let channel = in_time(async { Ok(endpoint.connect_with_connector(connector).await?) })
            .await
            .with_context(|| format!("can't connect to {url}"))?;
        let admin = AdminServiceClient::new(channel.clone());
        let service = KeyServiceClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES);
        Ok(Self { service, admin, token })
    }

    pub async fn upload(&mut self, upload: v1::UploadKeysRequest) -> Result<u32> {
        let call = || async {
            self.service.clone().upload_keys(authorized(&self.token, upload.clone())).await
        };
        let answer = resending_unsent(call).await;
        Ok(Self::count(answer.map_err(brief)?.get_ref().counts.as_ref()))
    }

    pub async fn claim(
        &mut self,
        population: &Population,
        devices: &[u32],
    ) -> Result<Vec<v1::ClaimResult>> {
        // The defaults ask for one signed_curve25519 key.
        let claim =
            |&device| v1::Claim { device: Some(named(population, device)), ..Default::default() };
        let call = || async {
            let claims = devices.iter().map(claim).collect();
            let request = v1::ClaimKeysRequest { claims, always_include_fallback: false };
            self.service.clone().claim_keys(authorized(&self.token, request)).await
        };
        let answer = resending_unsent(call).await;
        let results = answer.map_err(brief)?.into_inner().results;
        ensure!(
            devices.len() == results.len(),
            "{} claims got {} results",
            devices.len(),
            results.len()
        );
        Ok(results)
    }

    pub async fn counts(&mut self, population: &Population, devices: &[u32]) -> Result<Vec<u32>> {
        let call = || async {
            let devices = devices.iter().map(|&device| named(population, device)).collect();
            self.service
                .clone()
                .get_counts(authorized(&self.token, v1::GetCountsRequest { devices }))
                .await
        };
        let results = resending_unsent(call).await.map_err(brief)?.into_inner().results;
        if let Some(error) = results.iter().find_map(|result| result.error.as_ref()) {
            bail!("{}", error.message);
        }
        Ok(results.iter().map(|result| Self::count(result.counts.as_ref())).collect())
    }

    pub async fn watch_counts(
        &mut self,
        cursor: Vec<u8>,
    ) -> Result<Streaming<v1::WatchCountsResponse>> {
        let request =
            authorized(&self.token, v1::WatchCountsRequest { cursor, ..Default::default() });
        Ok(self.service.watch_counts(request).await.map_err(brief)?.into_inner())
    }

    pub async fn reset_keys(&mut self, population: &Population, device: u32) -> Result<()> {
        let request = v1::ResetKeysRequest { device: Some(named(population, device)) };
        self.service.reset_keys(authorized(&self.token, request)).await.map(drop).map_err(brief)
    }

    pub async fn delete_device(&mut self, population: &Population, device: u32) -> Result<()> {
        let request = v1::DeleteDeviceRequest { device: Some(named(population, device)) };
        self.service.delete_device(authorized(&self.token, request)).await.map(drop).map_err(brief)
    }

    pub async fn delete_user(&mut self, user_id: &str) -> Result<()> {
        let request = || authorized(&self.token, v1::DeleteUserRequest { user_id: user_id.into() });
        let call = || async { self.service.clone().delete_user(request()).await };
        resending_unsent(call).await.map(drop).map_err(brief)
    }

    pub async fn describe_store(&mut self) -> Result<v1::DescribeStoreResponse> {
        let request = authorized(&self.token, v1::DescribeStoreRequest {});
        Ok(self.admin.describe_store(request).await.map_err(brief)?.into_inner())
    }

    pub async fn version(&mut self) -> Result<String> {
        let request = authorized(&self.token, v1::GetStatusRequest {});
        Ok(self.admin.get_status(request).await.map_err(brief)?.into_inner().version)
    }

    /// The `signed_curve25519` keys in some counts.
    pub fn count(counts: Option<&v1::Counts>) -> u32 {
        counts.and_then(|counts| counts.one_time_keys.get(ALGORITHM)).copied().unwrap_or(0)
    }
}

fn authorized<T>(token: &AsciiMetadataValue, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", token.clone());
    request.metadata_mut().insert(super::FORWARD_DEVICES, AsciiMetadataValue::from_static("off"));
    request
}

fn named(population: &Population, device: u32) -> v1::Device {
    let (user_id, device_id) = population.name(device);
    v1::Device { user_id: user_id.to_owned(), device_id: device_id.to_owned() }
}

fn brief(status: Status) -> Error {
    anyhow!("{:?}: {}", status.code(), status.message())
}
