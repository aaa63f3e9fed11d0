//! `keywell.v1.AccountKeyService`.

use keywell_grpc::device_error;
use keywell_proto::v1::{self, account_key_service_server::AccountKeyService};
use keywell_store::now_ms;
use tonic::Request;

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
        reply(async {
            let user_ids = request.into_inner().user_ids;
            let (_call, sealer) = (self.admit(user_ids.len())?, &Sealer::new(self));
            let failed =
                |error| v1::AccountKey { error: Some(device_error(&error)), ..Default::default() };
            let get = |id: String| async move {
                self.current_key(&id, None, sealer).await.map_or_else(failed, account_key)
            };
            Ok(v1::GetOrCreateAccountKeysResponse { results: for_each(user_ids, get).await })
        })
        .await
    }

    async fn replace_account_key(
        &self,
        request: Request<v1::ReplaceAccountKeyRequest>,
    ) -> Reply<v1::ReplaceAccountKeyResponse> {
        let v1::ReplaceAccountKeyRequest { user_id, compromised_key } = request.into_inner();
        reply(async {
            let (_call, sealer) = (self.admit(1)?, Sealer::new(self));
            let current = self.current_key(&user_id, Some(&compromised_key), &sealer).await?;
            Ok(v1::ReplaceAccountKeyResponse { current: Some(account_key(current)) })
        })
        .await
    }

    async fn erase_accounts(
        &self,
        request: Request<v1::EraseAccountsRequest>,
    ) -> Reply<v1::EraseAccountsResponse> {
        let erased = reply(self.erase(request.into_inner().user_ids)).await?;
        Ok(erased.map(|results| v1::EraseAccountsResponse { results }))
    }

    async fn sign_events(
        &self,
        request: Request<v1::SignEventsRequest>,
    ) -> Reply<v1::SignEventsResponse> {
        let v1::SignEventsRequest { events_json, form } = request.into_inner();
        reply(async {
            Ok(v1::SignEventsResponse {
                results: self.sign_as_senders(events_json, self.revision.form(form)?).await?,
            })
        })
        .await
    }

    async fn co_sign_events(
        &self,
        request: Request<v1::CoSignEventsRequest>,
    ) -> Reply<v1::CoSignEventsResponse> {
        let v1::CoSignEventsRequest { events_json, form } = request.into_inner();
        reply(async {
            Ok(v1::CoSignEventsResponse {
                results: self.co_sign(events_json, self.revision.form(form)?).await?,
            })
        })
        .await
    }

    async fn complete_exchanges(
        &self,
        request: Request<v1::CompleteExchangesRequest>,
    ) -> Reply<v1::CompleteExchangesResponse> {
        let v1::CompleteExchangesRequest { exchanges, form } = request.into_inner();
        reply(async {
            Ok(v1::CompleteExchangesResponse {
                results: self.complete(exchanges, self.revision.form(form)?).await?,
            })
        })
        .await
    }

    async fn verify_events(
        &self,
        request: Request<v1::VerifyEventsRequest>,
    ) -> Reply<v1::VerifyEventsResponse> {
        let (events, revision) = (request.into_inner().events_json, self.revision);
        reply(async {
            let call = self.admit(events.len())?;
            Ok(v1::VerifyEventsResponse {
                results: call.compute(events, move |text| verify_event(&text, revision)).await?,
            })
        })
        .await
    }

    async fn classify_account_keys(
        &self,
        request: Request<v1::ClassifyAccountKeysRequest>,
    ) -> Reply<v1::ClassifyAccountKeysResponse> {
        reply(self.classify(request.into_inner())).await
    }

    async fn list_due_account_keys(
        &self,
        request: Request<v1::ListDueAccountKeysRequest>,
    ) -> Reply<v1::ListDueAccountKeysResponse> {
        let due_by_ms =
            Some(request.get_ref().due_by_ms).filter(|ms| *ms > 0).unwrap_or_else(now_ms);
        reply(async {
            Ok(v1::ListDueAccountKeysResponse { domains: self.due_domains(due_by_ms).await? })
        })
        .await
    }

    async fn rewrite_events(
        &self,
        request: Request<v1::RewriteEventsRequest>,
    ) -> Reply<v1::RewriteEventsResponse> {
        let events = request.into_inner().events_json;
        reply(async {
            Ok(v1::RewriteEventsResponse { results: self.rewrite_for_clients(events).await? })
        })
        .await
    }

    async fn resolve_members(
        &self,
        request: Request<v1::ResolveMembersRequest>,
    ) -> Reply<v1::ResolveMembersResponse> {
        let v1::ResolveMembersRequest { events_json, were_unverified } = request.into_inner();
        let before = if were_unverified { Class::Unverified } else { Class::Unknown };
        reply(async {
            Ok(v1::ResolveMembersResponse {
                results: self.move_members(events_json, before).await?,
            })
        })
        .await
    }

    async fn retire_master_keys(
        &self,
        request: Request<v1::RetireMasterKeysRequest>,
    ) -> Reply<v1::RetireMasterKeysResponse> {
        reply(async {
            Ok(v1::RetireMasterKeysResponse {
                retired: self
                    .master_keys
                    .retire_all_but(&request.get_ref().kept_key_id, &self.shelf)
                    .await?,
            })
        })
        .await
    }
}
