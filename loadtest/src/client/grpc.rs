//! `keywell.v1.KeyService`. Clones of a client share one HTTP/2 connection.

use std::cell::RefCell;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use hyper::Uri;
use keywell_proto::v1::{
    Claim, ClaimKeysRequest, Device, Key, UploadKeysRequest, key_service_client::KeyServiceClient,
};
use tonic::{Request, Status, metadata::AsciiMetadataValue, transport::Channel};

use super::{Client, in_time};
use crate::{
    checker::Checker,
    keys::{ALGORITHM, SignedDevice},
    population::Population,
};

/// The answer for 50,000 devices is over tonic's default of 4 MiB.
const MAX_ANSWER_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct GrpcClient {
    service: KeyServiceClient<Channel>,
    token: AsciiMetadataValue,
}

impl GrpcClient {
    pub async fn connect(url: &Uri, token: &str) -> Result<Self> {
        let mut token = AsciiMetadataValue::try_from(format!("Bearer {token}"))
            .context("the token holds a character that no header can")?;
        token.set_sensitive(true);
        let channel = in_time(async { Ok(Channel::builder(url.clone()).connect().await?) })
            .await
            .with_context(|| format!("can't connect to {url}"))?;
        let service = KeyServiceClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES);
        Ok(Self { service, token })
    }

    fn authorized<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", self.token.clone());
        request
    }
}

impl Client for GrpcClient {
    type Upload = UploadKeysRequest;

    fn prepare_upload(population: &Population, signed: SignedDevice) -> UploadKeysRequest {
        let keys = signed.one_time_keys.into_iter().map(|(key_id, json)| Key { key_id, json });
        UploadKeysRequest {
            device: Some(named(population, signed.device)),
            device_keys_json: signed.device_keys_json,
            one_time_keys: keys.collect(),
            fallback_keys: Vec::new(),
        }
    }

    async fn upload(&mut self, upload: UploadKeysRequest) -> Result<u32> {
        let request = self.authorized(upload);
        let answer = in_time(async { self.service.upload_keys(request).await.map_err(brief) });
        let counts = answer.await?.into_inner().counts.context("the answer has no counts")?;
        Ok(counts.one_time_keys.get(ALGORITHM).copied().unwrap_or(0))
    }

    async fn claim(
        &mut self,
        population: &Population,
        devices: &[u32],
        checker: &RefCell<Checker<'_>>,
    ) -> Result<usize> {
        // The defaults ask for one signed_curve25519 key.
        let claim = |&device| Claim { device: Some(named(population, device)), ..Claim::default() };
        let request = self.authorized(ClaimKeysRequest {
            claims: devices.iter().map(claim).collect(),
            always_include_fallback: false,
        });
        let answer = in_time(async { self.service.claim_keys(request).await.map_err(brief) });
        let results = answer.await?.into_inner().results;

        let mut checker = checker.borrow_mut();
        let mut count = 0;
        for (&device, result) in devices.iter().zip(&results) {
            for key in result.one_time_keys.iter().chain(&result.fallback_key) {
                checker.check_json(population.name(device), &key.key_id, &key.json);
                count += 1;
            }
        }
        let (asked, answered) = (devices.len(), results.len());
        ensure!(asked == answered, "{asked} claims got {answered} results");
        if let Some(error) = results.iter().find_map(|result| result.error.as_ref()) {
            bail!("a device failed with {:?}: {}", error.code(), error.message);
        }
        Ok(count)
    }
}

fn named(population: &Population, device: u32) -> Device {
    let (user_id, device_id) = population.name(device);
    Device { user_id: user_id.to_owned(), device_id: device_id.to_owned() }
}

fn brief(status: Status) -> Error {
    anyhow!("{:?}: {}", status.code(), status.message())
}
