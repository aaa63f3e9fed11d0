//! `keywell.v1.AccountKeyService`.

use keywell_grpc::{device_error, status};
use keywell_proto::v1::{self, account_key_service_server::AccountKeyService};
use keywell_store::now_ms;
use tonic::{Request, Response};

use super::{class::Class, id::KeyUser, verify::verify_event};
use crate::{Reply, Signing, for_each, reply, sealer::Sealer};

fn account_key(user: KeyUser) -> v1::AccountKey {
    v1::AccountKey { key_user_id: user.to_string(), key: user.key, error: None }
}

#[tonic::async_trait]
impl AccountKeyService for Signing {
    async fn get_or_create_account_keys(
        &self,
        request: Request<v1::GetOrCreateAccountKeysRequest>,
    ) -> Reply<v1::GetOrCreateAccountKeysResponse> {
        let user_ids = request.into_inner().user_ids;
        let (_call, sealer) = (self.admit(user_ids.len()).map_err(status)?, &Sealer::new(self));
        let failed =
            |error| v1::AccountKey { error: Some(device_error(&error)), ..Default::default() };
        let get = |id: String| async move {
            self.current_key(&id, None, sealer).await.map_or_else(failed, account_key)
        };
        let results = for_each(user_ids, get).await;
        Ok(Response::new(v1::GetOrCreateAccountKeysResponse { results }))
    }

    async fn replace_account_key(
        &self,
        request: Request<v1::ReplaceAccountKeyRequest>,
    ) -> Reply<v1::ReplaceAccountKeyResponse> {
        let v1::ReplaceAccountKeyRequest { user_id, compromised_key } = request.into_inner();
        let (_call, sealer) = (self.admit(1).map_err(status)?, Sealer::new(self));
        let current = self.current_key(&user_id, Some(&compromised_key), &sealer).await;
        reply(current, |it| v1::ReplaceAccountKeyResponse { current: Some(account_key(it)) })
    }

    async fn erase_accounts(
        &self,
        request: Request<v1::EraseAccountsRequest>,
    ) -> Reply<v1::EraseAccountsResponse> {
        let erased = self.erase(request.into_inner().user_ids).await;
        reply(erased, |results| v1::EraseAccountsResponse { results })
    }

    async fn sign_events(
        &self,
        request: Request<v1::SignEventsRequest>,
    ) -> Reply<v1::SignEventsResponse> {
        let v1::SignEventsRequest { events_json, form } = request.into_inner();
        let signed = self.sign_as_senders(events_json, form).await;
        reply(signed, |results| v1::SignEventsResponse { results })
    }

    async fn co_sign_events(
        &self,
        request: Request<v1::CoSignEventsRequest>,
    ) -> Reply<v1::CoSignEventsResponse> {
        let v1::CoSignEventsRequest { events_json, form } = request.into_inner();
        reply(self.co_sign(events_json, form).await, |results| v1::CoSignEventsResponse { results })
    }

    async fn complete_exchanges(
        &self,
        request: Request<v1::CompleteExchangesRequest>,
    ) -> Reply<v1::CompleteExchangesResponse> {
        let v1::CompleteExchangesRequest { exchanges, form } = request.into_inner();
        let completed = self.complete(exchanges, form).await;
        reply(completed, |results| v1::CompleteExchangesResponse { results })
    }

    async fn verify_events(
        &self,
        request: Request<v1::VerifyEventsRequest>,
    ) -> Reply<v1::VerifyEventsResponse> {
        let (events, revision) = (request.into_inner().events_json, self.revision);
        let call = self.admit(events.len()).map_err(status)?;
        let verified = call.compute(events, move |text| verify_event(&text, revision)).await;
        reply(verified, |results| v1::VerifyEventsResponse { results })
    }

    async fn classify_account_keys(
        &self,
        request: Request<v1::ClassifyAccountKeysRequest>,
    ) -> Reply<v1::ClassifyAccountKeysResponse> {
        self.classify(request.into_inner()).await.map(Response::new).map_err(status)
    }

    async fn list_due_account_keys(
        &self,
        request: Request<v1::ListDueAccountKeysRequest>,
    ) -> Reply<v1::ListDueAccountKeysResponse> {
        let due_by_ms =
            Some(request.get_ref().due_by_ms).filter(|ms| *ms > 0).unwrap_or_else(now_ms);
        reply(self.due_domains(due_by_ms).await, |domains| v1::ListDueAccountKeysResponse {
            domains,
        })
    }

    async fn rewrite_events(
        &self,
        request: Request<v1::RewriteEventsRequest>,
    ) -> Reply<v1::RewriteEventsResponse> {
        let rewritten = self.rewrite_for_clients(request.into_inner().events_json).await;
        reply(rewritten, |results| v1::RewriteEventsResponse { results })
    }

    async fn resolve_members(
        &self,
        request: Request<v1::ResolveMembersRequest>,
    ) -> Reply<v1::ResolveMembersResponse> {
        let v1::ResolveMembersRequest { events_json, were_unverified } = request.into_inner();
        let before = if were_unverified { Class::Unverified } else { Class::Unknown };
        let moved = self.move_members(events_json, before).await;
        reply(moved, |results| v1::ResolveMembersResponse { results })
    }

    async fn retire_master_keys(
        &self,
        request: Request<v1::RetireMasterKeysRequest>,
    ) -> Reply<v1::RetireMasterKeysResponse> {
        let kept_id = &request.get_ref().kept_key_id;
        let retired = self.master_keys.retire_all_but(kept_id, &self.shelf).await;
        reply(retired, |retired| v1::RetireMasterKeysResponse { retired })
    }
}
