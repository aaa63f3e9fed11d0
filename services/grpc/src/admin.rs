//! `keywell.v1.AdminService`.

use std::num::NonZeroU32;

use futures_util::{StreamExt, TryStreamExt};
use keywell_delivery::{Eraser, RelayControl};
use keywell_keys::KeyService;
use keywell_proto::v1::{self, admin_service_server::AdminService};
use tonic::{Request, Response, Status};

use crate::{
    Reply, convert, diagnosis,
    status::status,
    watch::{Replies, Streams},
};

const USUAL_RESYNC_RATE: NonZeroU32 = NonZeroU32::new(1000).unwrap();

const MAX_PAGE: usize = 1000;
const MAX_USERS: usize = 100;

fn page_size(limit: u32) -> usize {
    if limit == 0 { 20 } else { MAX_PAGE.min(limit as usize) }
}

fn check_users(user_ids: &[String]) -> Result<(), Status> {
    let too_many =
        || Status::invalid_argument(format!("A call may name at most {MAX_USERS} users"));
    (user_ids.len() <= MAX_USERS).then_some(()).ok_or_else(too_many)
}

pub struct Admin {
    pub eraser: Eraser,
    pub keys: KeyService,
    pub readiness: tokio::sync::watch::Receiver<crate::Readiness>,
    pub relay: RelayControl,
    pub streams: Streams,
}

#[tonic::async_trait]
impl AdminService for Admin {
    async fn list_transactions(
        &self,
        request: Request<v1::ListTransactionsRequest>,
    ) -> Reply<v1::ListTransactionsResponse> {
        let backlog =
            self.relay.backlog(page_size(request.get_ref().limit)).await.map_err(status)?;
        let transactions = backlog.first.into_iter().map(|waiting| v1::WaitingTransaction {
            id: waiting.id,
            homeserver_id: waiting.homeserver_id.unwrap_or_default(),
            received_ms: waiting.received_ms,
            size_bytes: waiting.bytes as u64,
            failing_since_ms: waiting.failing_since_ms.unwrap_or(0),
            error: waiting.error.unwrap_or_default(),
        });
        Ok(Response::new(v1::ListTransactionsResponse {
            transactions: transactions.collect(),
            backlog_transactions: backlog.transactions,
            backlog_bytes: backlog.bytes,
        }))
    }

    async fn get_transaction(
        &self,
        request: Request<v1::GetTransactionRequest>,
    ) -> Reply<v1::GetTransactionResponse> {
        let body = self.relay.transaction_body(&request.get_ref().id).await.map_err(status)?;
        Ok(Response::new(v1::GetTransactionResponse { body: body.into() }))
    }

    async fn skip_transaction(
        &self,
        request: Request<v1::SkipTransactionRequest>,
    ) -> Reply<v1::SkipTransactionResponse> {
        let counts_dropped =
            self.relay.skip_transaction(&request.get_ref().id).await.map_err(status)?;
        Ok(Response::new(v1::SkipTransactionResponse { counts_dropped }))
    }

    async fn list_set_aside(
        &self,
        request: Request<v1::ListSetAsideRequest>,
    ) -> Reply<v1::ListSetAsideResponse> {
        let v1::ListSetAsideRequest { limit, from } = request.into_inner();
        let page = self.relay.list_set_aside(from, page_size(limit)).await.map_err(status)?;
        let items = page.items.into_iter().map(|item| v1::SetAsideItem {
            id: item.id,
            homeserver_id: item.homeserver_id.unwrap_or_default(),
            set_aside_ms: item.set_aside_ms,
            size_bytes: item.bytes as u64,
            reason: item.reason,
        });
        Ok(Response::new(v1::ListSetAsideResponse {
            items: items.collect(),
            next: page.next.unwrap_or(0),
            end: page.end,
            total_items: page.total_items,
            total_bytes: page.total_bytes,
        }))
    }

    async fn retry_set_aside(
        &self,
        request: Request<v1::RetrySetAsideRequest>,
    ) -> Reply<v1::RetrySetAsideResponse> {
        self.relay.retry_set_aside(&request.get_ref().id).await.map_err(status)?;
        Ok(Response::new(v1::RetrySetAsideResponse {}))
    }

    async fn drop_set_aside(
        &self,
        request: Request<v1::DropSetAsideRequest>,
    ) -> Reply<v1::DropSetAsideResponse> {
        let ids = &request.get_ref().ids;
        if ids.len() > MAX_PAGE {
            return Err(Status::invalid_argument(format!(
                "A call may name at most {MAX_PAGE} IDs"
            )));
        }
        let dropped_ids = self.relay.drop_set_aside(ids).await.map_err(status)?;
        Ok(Response::new(v1::DropSetAsideResponse { dropped_ids }))
    }

    async fn describe_store(
        &self,
        _: Request<v1::DescribeStoreRequest>,
    ) -> Reply<v1::DescribeStoreResponse> {
        let (registration_id, restore_epoch) =
            self.keys.inventory().binding_and_epoch().await.map_err(status)?;
        let report = self.keys.inventory().report().await.map_err(status)?;
        let logs = report
            .logs
            .into_iter()
            .map(|log| v1::LogState { owner: log.owner, entries_behind: log.entries_behind });
        Ok(Response::new(v1::DescribeStoreResponse {
            registration_id,
            restore_epoch,
            logs: logs.collect(),
            replicas: report.replicas,
            unreachable_replicas: report.unreachable,
            homeserver_failure: self.keys.homeserver_sync().outage().await.unwrap_or_default(),
        }))
    }

    async fn inspect_device(
        &self,
        request: Request<v1::InspectDeviceRequest>,
    ) -> Reply<v1::InspectDeviceResponse> {
        diagnosis::inspect(&self.keys, &self.relay, request.into_inner())
            .await
            .map(Response::new)
            .map_err(status)
    }

    type TraceStream = Replies<v1::TraceResponse>;

    async fn trace(&self, request: Request<v1::TraceRequest>) -> Reply<Self::TraceStream> {
        let trace = self.keys.activity().trace(&request.get_ref().user_id).await.map_err(status)?;
        self.streams.open(diagnosis::trace(trace))
    }

    async fn list_drained_devices(
        &self,
        request: Request<v1::ListDrainedDevicesRequest>,
    ) -> Reply<v1::ListDrainedDevicesResponse> {
        diagnosis::drained(&self.keys, request.get_ref().seconds)
            .await
            .map(Response::new)
            .map_err(status)
    }

    async fn erase_users(
        &self,
        request: Request<v1::EraseUsersRequest>,
    ) -> Reply<v1::EraseUsersResponse> {
        let user_ids = request.into_inner().user_ids;
        check_users(&user_ids)?;
        let users =
            self.eraser.erase(user_ids).await.map_err(status)?.into_iter().map(convert::erased);
        Ok(Response::new(v1::EraseUsersResponse {
            users: users.collect(),
            purges_files: self.keys.can_purge_files(),
        }))
    }

    async fn purge_files(
        &self,
        _: Request<v1::PurgeFilesRequest>,
    ) -> Reply<v1::PurgeFilesResponse> {
        if self.keys.can_purge_files() {
            self.keys.purge_files().await.map_err(status)?;
        }
        Ok(Response::new(v1::PurgeFilesResponse {}))
    }

    async fn forward_devices(
        &self,
        request: Request<v1::ForwardDevicesRequest>,
    ) -> Reply<v1::ForwardDevicesResponse> {
        let from = &request.get_ref().resume_token;
        let page = self.keys.homeserver_sync().queue_unforwarded(from).await.map_err(status)?;
        Ok(Response::new(v1::ForwardDevicesResponse {
            scanned: page.scanned,
            queued: page.queued,
            queue_full: page.is_queue_full,
            resume_token: page.next.unwrap_or_default(),
        }))
    }

    async fn adopt(&self, request: Request<v1::AdoptRequest>) -> Reply<v1::AdoptResponse> {
        let user_ids = &request.get_ref().user_ids;
        check_users(user_ids)?;
        let moved = self.keys.homeserver_sync().adopt(user_ids).await.map_err(status)?;
        Ok(Response::new(v1::AdoptResponse { moved: Some(convert::moved(moved)) }))
    }

    async fn leave(&self, request: Request<v1::LeaveRequest>) -> Reply<v1::LeaveResponse> {
        let v1::LeaveRequest { resume_token, awaits_refills } = request.into_inner();
        let page = self
            .keys
            .homeserver_sync()
            .leave(&resume_token, awaits_refills)
            .await
            .map_err(status)?;
        Ok(Response::new(v1::LeaveResponse {
            moved: Some(convert::moved(page.moved)),
            fraction: page.fraction,
            empty_devices: page.empty_devices,
            resume_token: page.next.unwrap_or_default(),
        }))
    }

    async fn end_leave(&self, _: Request<v1::EndLeaveRequest>) -> Reply<v1::EndLeaveResponse> {
        let stage = self.keys.homeserver_sync().end_leave().await.map_err(status)?;
        Ok(Response::new(v1::EndLeaveResponse { stage: convert::stage(stage).into() }))
    }

    async fn get_status(&self, _: Request<v1::GetStatusRequest>) -> Reply<v1::GetStatusResponse> {
        crate::overview(&self.keys, &self.relay, &self.readiness)
            .await
            .map(Response::new)
            .map_err(status)
    }

    async fn list_empty_devices(
        &self,
        request: Request<v1::ListEmptyDevicesRequest>,
    ) -> Reply<v1::ListEmptyDevicesResponse> {
        let from = &request.get_ref().resume_token;
        let page = self.keys.inventory().empty_devices(from).await.map_err(status)?;
        let devices = page.heads.iter().map(|(device, _)| convert::named(device));
        let resume_token = page.next.unwrap_or_default();
        Ok(Response::new(v1::ListEmptyDevicesResponse { devices: devices.collect(), resume_token }))
    }

    async fn repair(&self, _: Request<v1::RepairRequest>) -> Reply<v1::RepairResponse> {
        Ok(Response::new(v1::RepairResponse {
            repairs: self.relay.repair().await.map_err(status)?,
        }))
    }

    type BackupStream = Replies<v1::BackupResponse>;

    async fn backup(&self, _: Request<v1::BackupRequest>) -> Reply<Self::BackupStream> {
        let pieces = self.keys.inventory().backup().await.map_err(status)?.map_err(status);
        self.streams.open(pieces.map_ok(|data| v1::BackupResponse { data }).boxed())
    }

    async fn note_backup(
        &self,
        _: Request<v1::NoteBackupRequest>,
    ) -> Reply<v1::NoteBackupResponse> {
        self.keys.inventory().note_backup().await.map_err(status)?;
        Ok(Response::new(v1::NoteBackupResponse {}))
    }

    type ResyncStream = Replies<v1::ResyncResponse>;

    async fn resync(&self, request: Request<v1::ResyncRequest>) -> Reply<Self::ResyncStream> {
        let v1::ResyncRequest { below, devices_per_second, resume_token } = request.into_inner();
        let rate = NonZeroU32::new(devices_per_second).unwrap_or(USUAL_RESYNC_RATE);
        let replies =
            self.keys.count_feed().resync(below, rate, resume_token).map_err(status).map_ok(
                |progress| v1::ResyncResponse {
                    scanned: progress.scanned,
                    announced: progress.announced,
                    fraction: progress.fraction,
                    resume_token: progress.next.unwrap_or_default(),
                },
            );
        self.streams.open(replies.boxed())
    }
}
