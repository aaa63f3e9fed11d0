//! `keywell.v1.KeyService`.

use std::sync::Arc;

use futures_util::StreamExt;
use keywell_domain::{DeviceRef, Rejection};
use keywell_keys::{Error, Forwarding, KeyService, Uploader};
use keywell_proto::v1::{self, key_service_server};
use tonic::{Request, Response, Status, Streaming};

use crate::{
    Reply, convert,
    meter::Account,
    status::{abridged, device_error, status},
    watch::{Replies, Streams, watch_counts},
};

/// The proto promises this number.
const BULK_UPLOADS_IN_FLIGHT: usize = 256;
/// With the number above, this bounds a stream's memory and its share of the replica.
const BULK_KEYS_IN_FLIGHT: usize = 8192;
const FORWARD_METADATA: &str = "keywell-forward-devices";

#[derive(Clone)]
pub struct Keys(pub KeyService, pub Streams);

/// The devices of a batch that are well named, and the place of each that is not.
struct Batch {
    devices: Vec<DeviceRef>,
    invalid: Vec<(usize, Rejection)>,
}

impl Batch {
    /// Puts the results of the valid devices back among the others.
    fn merge<T>(&self, results: impl Iterator<Item = T>, failed: impl Fn(&Error) -> T) -> Vec<T> {
        let mut merged = Vec::with_capacity(self.devices.len() + self.invalid.len());
        let mut results = results.fuse();
        for (index, rejection) in &self.invalid {
            merged.extend(results.by_ref().take(index - merged.len()));
            merged.push(failed(&rejection.clone().into()));
        }
        merged.extend(results);
        merged
    }
}

impl Keys {
    /// Calls `valid` with the index of each device that is well named.
    fn batch<'a>(
        &self,
        named: impl ExactSizeIterator<Item = Option<&'a v1::Device>>,
        mut valid: impl FnMut(usize),
    ) -> Result<Batch, Status> {
        self.0.check_batch_size(named.len()).map_err(status)?;
        let mut batch = Batch { devices: Vec::with_capacity(named.len()), invalid: Vec::new() };
        for (index, device) in named.enumerate() {
            match convert::device(device, self.0.limits()) {
                Ok(device) => {
                    batch.devices.push(device);
                    valid(index);
                }
                Err(rejection) => batch.invalid.push((index, rejection)),
            }
        }
        Ok(batch)
    }

    fn device(&self, device: Option<&v1::Device>) -> Result<DeviceRef, Status> {
        convert::device(device, self.0.limits()).map_err(status)
    }

    async fn upload(
        &self,
        request: &v1::UploadKeysRequest,
        forward: Option<bool>,
    ) -> Result<v1::UploadKeysResponse, Error> {
        let (device, upload) = convert::upload(request, self.0.limits())?;
        let (counts, forwarding) =
            self.0.upload_and_forward(&device, upload, Uploader::Worker, forward).await?;
        let (state, reason) = match forwarding {
            Forwarding::Off => (v1::ForwardingState::Off, String::new()),
            Forwarding::Done => (v1::ForwardingState::Done, String::new()),
            Forwarding::Pending(reason) => (v1::ForwardingState::Pending, reason),
            Forwarding::Deferred(reason) => (v1::ForwardingState::Deferred, reason),
        };
        let forwarding = Some(v1::Forwarding { state: state.into(), reason: abridged(reason) });
        Ok(v1::UploadKeysResponse { counts: Some(convert::counts(&counts)), forwarding })
    }

    async fn upload_in_bulk(
        self,
        request: v1::UploadKeysRequest,
        forward: Option<bool>,
    ) -> v1::BulkUploadKeysResponse {
        let result = self.upload(&request, forward).await;
        let error = result.as_ref().err().map(device_error);
        let v1::UploadKeysResponse { counts, forwarding } = result.unwrap_or_default();
        v1::BulkUploadKeysResponse { device: request.device, counts, error, forwarding }
    }
}

fn wish_to_forward<T>(request: &Request<T>) -> Result<Option<bool>, Status> {
    match request.metadata().get(FORWARD_METADATA).map(|value| value.as_encoded_bytes()) {
        None => Ok(None),
        Some(b"on") => Ok(Some(true)),
        Some(b"off") => Ok(Some(false)),
        Some(_) => Err(Status::invalid_argument(format!(
            "The metadata {FORWARD_METADATA} must be `on` or `off`"
        ))),
    }
}

#[tonic::async_trait]
impl key_service_server::KeyService for Keys {
    async fn claim_keys(
        &self,
        request: Request<v1::ClaimKeysRequest>,
    ) -> Reply<v1::ClaimKeysResponse> {
        let v1::ClaimKeysRequest { claims: wanted, always_include_fallback } = request.into_inner();
        let mut claims = Vec::with_capacity(wanted.len());
        let batch = self.batch(wanted.iter().map(|claim| claim.device.as_ref()), |index| {
            claims.push(convert::claim(&wanted[index], always_include_fallback, self.0.limits()));
        })?;
        drop(wanted);
        let claimed = self.0.claim(&batch.devices, claims).await.map_err(status)?;
        let failed = |error: &Error| v1::ClaimResult {
            error: Some(device_error(error)),
            ..Default::default()
        };
        let results = batch.devices.iter().zip(&claimed).map(|(device, claimed)| {
            claimed.as_ref().map_or_else(failed, |claimed| convert::claim_result(device, claimed))
        });
        Ok(Response::new(v1::ClaimKeysResponse { results: batch.merge(results, failed) }))
    }

    async fn upload_keys(
        &self,
        request: Request<v1::UploadKeysRequest>,
    ) -> Reply<v1::UploadKeysResponse> {
        let forward = wish_to_forward(&request)?;
        self.upload(request.get_ref(), forward).await.map(Response::new).map_err(status)
    }

    type BulkUploadKeysStream = Replies<v1::BulkUploadKeysResponse>;

    async fn bulk_upload_keys(
        &self,
        request: Request<Streaming<v1::BulkUploadKeysRequest>>,
    ) -> Reply<Self::BulkUploadKeysStream> {
        let (keys, forward) = (self.clone(), wish_to_forward(&request)?);
        let budget = Arc::new(tokio::sync::Semaphore::new(BULK_KEYS_IN_FLIGHT));
        let account = request.extensions().get::<Arc<Account>>().cloned();
        let uploads = request.into_inner().then(move |message| {
            let (keys, budget) = (keys.clone(), budget.clone());
            let buffered = account.as_deref().and_then(Account::take);
            async move {
                let upload = message?.upload.unwrap_or_default();
                // A packed key is about 256 bytes on the wire.
                let weight = (prost::Message::encoded_len(&upload) / 256).min(BULK_KEYS_IN_FLIGHT);
                let reserved = budget.acquire_many_owned(weight as u32).await;
                Ok(tokio::spawn(async move {
                    let _reserved = (reserved, buffered);
                    keys.upload_in_bulk(upload, forward).await
                }))
            }
        });
        let responses = uploads.map(|task: Result<tokio::task::JoinHandle<_>, Status>| async {
            task?.await.map_err(|_| Status::unavailable("The replica is shutting down"))
        });
        Ok(Response::new(responses.buffered(BULK_UPLOADS_IN_FLIGHT).boxed()))
    }

    async fn get_counts(
        &self,
        request: Request<v1::GetCountsRequest>,
    ) -> Reply<v1::GetCountsResponse> {
        let named = request.into_inner().devices;
        let batch = self.batch(named.iter().map(Some), |_| {})?;
        let failed = |error: &Error| v1::DeviceCounts {
            error: Some(device_error(error)),
            ..Default::default()
        };
        let results = self.0.counts(&batch.devices).await.into_iter().map(|counts| match counts {
            Ok(counts) => v1::DeviceCounts {
                counts: counts.as_ref().map(convert::counts),
                ..Default::default()
            },
            Err(error) => failed(&error),
        });
        let mut results = batch.merge(results, failed);
        for (result, device) in results.iter_mut().zip(named) {
            result.device = Some(device);
        }
        Ok(Response::new(v1::GetCountsResponse { results }))
    }

    type WatchCountsStream = Replies<v1::WatchCountsResponse>;

    async fn watch_counts(
        &self,
        request: Request<v1::WatchCountsRequest>,
    ) -> Reply<Self::WatchCountsStream> {
        self.1.open(watch_counts(&self.0, request.get_ref()).await?)
    }

    async fn list_devices(
        &self,
        request: Request<v1::ListDevicesRequest>,
    ) -> Reply<v1::ListDevicesResponse> {
        let v1::ListDevicesRequest { user_id, page_token } = request.into_inner();
        if !page_token.is_empty() {
            DeviceRef::new(&user_id, &page_token, self.0.limits()).map_err(status)?;
        }
        let page = self.0.list_devices(&user_id, &page_token).await.map_err(status)?;
        let devices = page.devices.into_iter().map(|listed| v1::ListedDevice {
            device_id: listed.device.device_id().into(),
            counts: Some(convert::counts(&listed.counts)),
            device_keys_json: listed.device_keys.unwrap_or_default(),
        });
        let next_page_token = page.next_after.unwrap_or_default();
        Ok(Response::new(v1::ListDevicesResponse { devices: devices.collect(), next_page_token }))
    }

    async fn reset_keys(
        &self,
        request: Request<v1::ResetKeysRequest>,
    ) -> Reply<v1::ResetKeysResponse> {
        let device = self.device(request.get_ref().device.as_ref())?;
        let keywell_keys::Reset { dropped_keys, was_damaged, burns_next_upload } =
            self.0.reset_keys(&device).await.map_err(status)?;
        Ok(Response::new(v1::ResetKeysResponse { dropped_keys, was_damaged, burns_next_upload }))
    }

    async fn delete_device(
        &self,
        request: Request<v1::DeleteDeviceRequest>,
    ) -> Reply<v1::DeleteDeviceResponse> {
        let device = self.device(request.get_ref().device.as_ref())?;
        let deleted = self.0.withdraw_devices(&[device]).await.map_err(status)? > 0;
        Ok(Response::new(v1::DeleteDeviceResponse { deleted }))
    }

    async fn delete_user(
        &self,
        request: Request<v1::DeleteUserRequest>,
    ) -> Reply<v1::DeleteUserResponse> {
        let deleted_devices = self
            .0
            .delete_user(&request.get_ref().user_id, keywell_keys::Deleter::Worker)
            .await
            .map_err(status)?;
        Ok(Response::new(v1::DeleteUserResponse { deleted_devices }))
    }
}
