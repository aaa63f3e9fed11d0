//! The message loop.

use std::convert::Infallible;

use keywell_proto::v1::{self, message_service_client::MessageServiceClient};
use tonic::{Code, Status};

use crate::{
    BoxError, Client, Error, Shard,
    retry::{Backoff, stream_ended},
};

impl Client {
    /// Takes the shard over, and gives `handler` its to-device messages, in order. They are
    /// acknowledged after the handler returns, so save their effects before that, and expect
    /// some twice after a crash. Anyone can send a message: fail only for faults of your own.
    ///
    /// It connects again for as long as it is polled, and returns only what no retry can mend.
    pub async fn receive_messages(
        &self,
        shard: Shard,
        mut handler: impl AsyncFnMut(Vec<v1::ToDeviceMessage>) -> Result<(), BoxError>,
    ) -> Result<Infallible, Error> {
        let mut request = v1::ReceiveMessagesRequest {
            shard: shard.index(),
            shard_count: shard.count(),
            worker: fastrand::u64(..),
            resumes: false,
        };
        let mut backoff = Backoff::new();
        loop {
            let ended = async {
                let call =
                    || async { self.messages().receive_messages(self.request(request)).await };
                let mut stream = self.once(call).await?;
                (backoff, request.resumes) = (Backoff::new(), true);
                loop {
                    let answer = stream.message().await?.ok_or_else(stream_ended)?;
                    handler(answer.messages).await.map_err(Error::Handler)?;
                    self.acknowledge(answer.receipt).await?;
                }
            };
            match ended.await {
                Err(Error::Call(status)) if status.code() == Code::Aborted => {
                    return Err(Error::TakenOver(status.message().into()));
                }
                ended => backoff.after_stream(ended).await?,
            }
        }
    }

    fn messages(&self) -> MessageServiceClient<tonic::transport::Channel> {
        MessageServiceClient::new(self.spread.clone())
    }

    async fn acknowledge(&self, receipt: Vec<u8>) -> Result<(), Status> {
        let request = v1::AckMessagesRequest { receipt };
        let call = || async { self.messages().ack_messages(self.request(request.clone())).await };
        match self.retried(call).await {
            // The store was restored, and a new stream has the right receipts.
            Err(status) if status.code() == Code::FailedPrecondition => {
                Err(Status::unavailable(status.message()))
            }
            acknowledged => acknowledged.map(drop),
        }
    }
}
