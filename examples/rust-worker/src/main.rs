//! A worker that keeps one device stocked with one-time keys.

mod device;

use std::{env, time::Duration};

use anyhow::bail;
use keywell_proto::v1::{self, key_service_client::KeyServiceClient};
use tonic::{Code, Request, Status, metadata::AsciiMetadataValue, transport::Channel};

use crate::device::{ALGORITHM, Device};

const TARGET: u32 = 50;
const LOW_WATER: u32 = 25;

struct Worker {
    keywell: KeyServiceClient<Channel>,
    bearer: AsciiMetadataValue,
    device: Device,
    cursor: Vec<u8>,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let ([address, user_id, device_id], Ok(token)) =
        (&arguments[..], env::var("KEYWELL_GRPC_TOKEN"))
    else {
        bail!("usage: KEYWELL_GRPC_TOKEN=TOKEN rust-worker HOST:PORT USER_ID DEVICE_ID");
    };
    let channel = Channel::from_shared(format!("http://{address}"))?.connect_lazy();
    let mut worker = Worker {
        keywell: KeyServiceClient::new(channel),
        bearer: format!("Bearer {token}").parse()?,
        device: Device::new(user_id, device_id),
        cursor: Vec::new(),
    };
    loop {
        if let Err(status) = worker.watch().await {
            match status.code() {
                // tonic reports a broken connection as one of the last three.
                Code::Unavailable | Code::Unknown | Code::Internal | Code::Cancelled => {
                    eprintln!("trying again: {status}");
                }
                _ => bail!(status),
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

impl Worker {
    /// Tops the device up whenever it runs low, until a call fails.
    async fn watch(&mut self) -> Result<(), Status> {
        let cursor = self.cursor.clone();
        let watch = v1::WatchCountsRequest { cursor, below: LOW_WATER, ..Default::default() };
        let mut stream = self.keywell.watch_counts(self.authorised(watch)).await?.into_inner();
        while let Some(batch) = stream.message().await? {
            let is_ours = |it: &v1::DeviceCounts| it.device.as_ref() == Some(&self.device.id);
            // The first upload waits for the first cursor, so that no claim falls between the two.
            if self.cursor.is_empty() || batch.changes.iter().any(is_ours) {
                self.top_up().await?;
            }
            // Only now: after a failure, the old cursor brings the change again.
            self.cursor = batch.cursor;
        }
        Ok(())
    }

    async fn top_up(&mut self) -> Result<(), Status> {
        // A change may come twice, so ask for the count: an upload without keys returns it.
        let held = self.upload(Vec::new()).await?;
        let keys = self.device.unpublished_keys(TARGET.saturating_sub(held) as usize);
        let uploaded = keys.len();
        self.upload(keys).await?;
        self.device.account.mark_keys_as_published();
        eprintln!("uploaded {uploaded} keys");
        Ok(())
    }

    async fn upload(&mut self, one_time_keys: Vec<v1::Key>) -> Result<u32, Status> {
        let upload = v1::UploadKeysRequest {
            device: Some(self.device.id.clone()),
            device_keys_json: self.device.identity(),
            one_time_keys,
            fallback_keys: Vec::new(),
        };
        let answer = self.keywell.upload_keys(self.authorised(upload)).await?.into_inner();
        Ok(answer.counts.map_or(0, |counts| counts.one_time_keys[ALGORITHM]))
    }

    fn authorised<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", self.bearer.clone());
        request
    }
}
