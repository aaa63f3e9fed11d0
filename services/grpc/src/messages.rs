//! `MessageService`.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use keywell_delivery::{Answer, Mailbox, Receiver, Worker, WorkerError};
use keywell_proto::v1::{self, message_service_server::MessageService};
use tonic::{Request, Response, Status};

use crate::{
    Reply,
    status::status,
    watch::{self, Replies, Streams},
};

pub struct Messages {
    pub mailbox: Arc<Mailbox>,
    pub streams: Streams,
}

#[tonic::async_trait]
impl MessageService for Messages {
    type ReceiveMessagesStream = Replies<v1::ReceiveMessagesResponse>;

    async fn receive_messages(
        &self,
        request: Request<v1::ReceiveMessagesRequest>,
    ) -> Reply<Self::ReceiveMessagesStream> {
        let v1::ReceiveMessagesRequest { shard, shard_count, worker: id, resumes } =
            request.into_inner();
        let (shard, worker) = (watch::shard(shard, shard_count)?, Worker { id, resumes });
        // First, so that a call which is refused displaces nobody.
        let place = self.streams.place()?;
        let receiver = self.mailbox.receiver(shard, worker).await.map_err(worker_status)?;
        let next = |mut receiver: Receiver| async {
            let Answer { messages, receipt } = receiver.next().await.map_err(worker_status)?;
            let messages = messages.into_iter().map(|json| v1::ToDeviceMessage { json }).collect();
            Ok(Some((v1::ReceiveMessagesResponse { messages, receipt }, receiver)))
        };
        Ok(Response::new(self.streams.open_in(place, stream::try_unfold(receiver, next).boxed())))
    }

    async fn ack_messages(
        &self,
        request: Request<v1::AckMessagesRequest>,
    ) -> Reply<v1::AckMessagesResponse> {
        self.mailbox.acknowledge(&request.get_ref().receipt).await.map_err(worker_status)?;
        Ok(Response::new(v1::AckMessagesResponse {}))
    }
}

fn worker_status(error: WorkerError) -> Status {
    match error {
        WorkerError::TakenOver(_) => Status::aborted(error.to_string()),
        WorkerError::Foreign | WorkerError::Off => Status::failed_precondition(error.to_string()),
        WorkerError::Failed(error) => status(error),
    }
}
