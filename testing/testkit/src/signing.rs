//! The services behind `--master-key-file`.

use keywell_proto::v1::{
    account_key_service_client::AccountKeyServiceClient,
    send_key_service_client::SendKeyServiceClient,
};
use tonic::{service::interceptor::InterceptedService, transport::Channel};

use crate::{Bearer, Grpc};

/// What every [`crate::Deployment`] has in [`MASTER_KEY_FLAG`]'s file.
pub const MASTER_KEY: &str = "dGhlIG1hc3RlciBrZXkgb2Yga2V5d2VsbCB0ZXN0cyE=";
/// Turns the services on.
pub const MASTER_KEY_FLAG: &str = "--master-key-file=master-key";

impl Grpc {
    /// `AccountKeyService`.
    pub fn accounts(&self) -> AccountKeyServiceClient<InterceptedService<Channel, Bearer>> {
        AccountKeyServiceClient::with_interceptor(self.channel.clone(), self.token.clone())
    }

    /// `SendKeyService`.
    pub fn send_keys(&self) -> SendKeyServiceClient<InterceptedService<Channel, Bearer>> {
        SendKeyServiceClient::with_interceptor(self.channel.clone(), self.token.clone())
    }
}
