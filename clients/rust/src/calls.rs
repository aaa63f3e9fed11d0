//! The calls of `KeyService`. `keys.proto` gives their limits.

use keywell_proto::v1::{self, key_service_client::KeyServiceClient};
use tokio::time::Instant;
use tonic::{Response, Status, transport::Channel};

use crate::{
    Client, Error,
    retry::{Backoff, is_transient, stream_ended, within},
};

/// Over the largest claim that keywell answers by default.
const MAX_ANSWER_BYTES: usize = 256 << 20;

impl Client {
    pub(crate) fn keys(&self) -> KeyServiceClient<Channel> {
        KeyServiceClient::new(self.spread.clone()).max_decoding_message_size(MAX_ANSWER_BYTES)
    }

    /// Spends keys. Never resent once keywell may have seen it: after an error some may be spent, and lost.
    pub async fn claim_keys(
        &self,
        request: v1::ClaimKeysRequest,
    ) -> Result<Vec<v1::ClaimResult>, Error> {
        let call = || async { self.keys().claim_keys(self.request(request.clone())).await };
        Ok(self.once(call).await?.results)
    }

    /// Drops a device's unclaimed keys, and says how many. Never resent: that could drop newer ones.
    pub async fn reset_keys(&self, device: v1::Device) -> Result<u32, Error> {
        let request = v1::ResetKeysRequest { device: Some(device) };
        let call = || async { self.keys().reset_keys(self.request(request.clone())).await };
        Ok(self.once(call).await?.dropped_keys)
    }

    /// Stores one device's keys, all or nothing. Retried.
    pub async fn upload_keys(
        &self,
        upload: v1::UploadKeysRequest,
    ) -> Result<v1::UploadKeysResponse, Error> {
        let call = || async { self.keys().upload_keys(self.request(upload.clone())).await };
        Ok(self.retried(call).await?)
    }

    /// Stores the keys of many devices, each named once, and returns a result for each in order.
    /// After a broken stream, those without a result are sent again.
    pub async fn bulk_upload_keys(
        &self,
        uploads: &[v1::UploadKeysRequest],
    ) -> Result<Vec<v1::BulkUploadKeysResponse>, Error> {
        let (mut results, mut backoff, mut progress) = (Vec::new(), Backoff::new(), Instant::now());
        loop {
            let before = results.len();
            let Err(status) = self.upload_rest(uploads, &mut results).await else {
                return Ok(results);
            };
            if results.len() > before {
                progress = Instant::now();
            }
            if !is_transient(&status) || progress.elapsed() >= self.patience {
                return Err(status.into());
            }
            backoff.pause().await;
        }
    }

    async fn upload_rest(
        &self,
        uploads: &[v1::UploadKeysRequest],
        results: &mut Vec<v1::BulkUploadKeysResponse>,
    ) -> Result<(), Status> {
        let call = || async {
            let rest = uploads[results.len()..].iter().cloned();
            let rest = Vec::from_iter(
                rest.map(|upload| v1::BulkUploadKeysRequest { upload: Some(upload) }),
            );
            self.keys().bulk_upload_keys(self.request(futures_util::stream::iter(rest))).await
        };
        let mut answers = self.once(call).await?;
        while results.len() < uploads.len() {
            let next = async { answers.message().await.map(Response::new) };
            results.push(within(self.patience, next).await?.ok_or_else(stream_ended)?);
        }
        Ok(())
    }

    /// Each device's counts, in order. Retried.
    pub async fn get_counts(
        &self,
        devices: Vec<v1::Device>,
    ) -> Result<Vec<v1::DeviceCounts>, Error> {
        let request = v1::GetCountsRequest { devices };
        let call = || async { self.keys().get_counts(self.request(request.clone())).await };
        Ok(self.retried(call).await?.results)
    }

    /// All of a user's devices. Retried.
    pub async fn list_devices(&self, user_id: &str) -> Result<Vec<v1::ListedDevice>, Error> {
        let mut request = v1::ListDevicesRequest { user_id: user_id.into(), ..Default::default() };
        let mut devices = Vec::new();
        loop {
            let call = || async { self.keys().list_devices(self.request(request.clone())).await };
            let page = self.retried(call).await?;
            devices.extend(page.devices);
            if page.next_page_token.is_empty() {
                return Ok(devices);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Deletes a device's keys. Retried.
    pub async fn delete_device(&self, device: v1::Device) -> Result<(), Error> {
        let request = v1::DeleteDeviceRequest { device: Some(device) };
        let call = || async { self.keys().delete_device(self.request(request.clone())).await };
        Ok(self.retried(call).await.map(drop)?)
    }

    /// Deletes the keys of all of a user's devices. Retried.
    pub async fn delete_user(&self, user_id: &str) -> Result<(), Error> {
        let request = v1::DeleteUserRequest { user_id: user_id.into() };
        let call = || async { self.keys().delete_user(self.request(request.clone())).await };
        Ok(self.retried(call).await.map(drop)?)
    }
}
