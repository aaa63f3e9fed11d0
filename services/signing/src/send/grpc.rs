//! `keywell.v1.SendKeyService`.

use keywell_grpc::status;
use keywell_proto::v1::{self, send_key_service_server::SendKeyService};
use tonic::{Request, Response};

use super::judge::Room;
use crate::{Reply, Signing, reply};

#[tonic::async_trait]
impl SendKeyService for Signing {
    async fn create_send_key(
        &self,
        request: Request<v1::CreateSendKeyRequest>,
    ) -> Reply<v1::CreateSendKeyResponse> {
        let v1::CreateSendKeyRequest { room_id, content_json } = request.into_inner();
        let added = self.add_send_key(&room_id, &content_json, None).await;
        reply(added, |(key_id, content_json)| v1::CreateSendKeyResponse { key_id, content_json })
    }

    async fn rotate_send_key(
        &self,
        request: Request<v1::RotateSendKeyRequest>,
    ) -> Reply<v1::RotateSendKeyResponse> {
        let v1::RotateSendKeyRequest { room_id, content_json, key_id } = request.into_inner();
        let added = self.add_send_key(&room_id, &content_json, Some(&key_id)).await;
        reply(added, |(key_id, content_json)| v1::RotateSendKeyResponse { key_id, content_json })
    }

    async fn retire_send_key(
        &self,
        request: Request<v1::RetireSendKeyRequest>,
    ) -> Reply<v1::RetireSendKeyResponse> {
        self.forget_send_key(request.get_ref()).await.map(Response::new).map_err(status)
    }

    async fn list_send_keys(
        &self,
        request: Request<v1::ListSendKeysRequest>,
    ) -> Reply<v1::ListSendKeysResponse> {
        let held = self.held_send_keys(&request.get_ref().room_id).await;
        reply(held, |keys| v1::ListSendKeysResponse { keys })
    }

    async fn export_send_keys(
        &self,
        request: Request<v1::ExportSendKeysRequest>,
    ) -> Reply<v1::ExportSendKeysResponse> {
        let exported = self.export(request.into_inner()).await;
        reply(exported, |payload_json| v1::ExportSendKeysResponse { payload_json })
    }

    async fn import_send_keys(
        &self,
        request: Request<v1::ImportSendKeysRequest>,
    ) -> Reply<v1::ImportSendKeysResponse> {
        let imported = self.import(&request.get_ref().payload_json).await;
        reply(imported, |published| v1::ImportSendKeysResponse { published: Some(published) })
    }

    async fn sign_with_send_key(
        &self,
        request: Request<v1::SignWithSendKeyRequest>,
    ) -> Reply<v1::SignWithSendKeyResponse> {
        let signed = self.sign_externally(request.into_inner()).await;
        reply(signed, |results| v1::SignWithSendKeyResponse { results })
    }

    async fn judge_events(
        &self,
        request: Request<v1::JudgeEventsRequest>,
    ) -> Reply<v1::JudgeEventsResponse> {
        let v1::JudgeEventsRequest { events_json, auth_events, current_state, stable_names } =
            request.into_inner();
        let call = self.admit(events_json.len()).map_err(status)?;
        let read = move |()| Room::new(&auth_events, &current_state, stable_names);
        let room = call.compute(vec![()], read).await.map_err(status)?.swap_remove(0);
        let judged = call.compute(events_json, move |text| room.judge(&text)).await;
        reply(judged, |results| v1::JudgeEventsResponse { results })
    }
}
