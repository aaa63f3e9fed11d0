//! `keywell retire-master-keys`.

use anyhow::anyhow;
use keywell_proto::v1;
use tonic::Code;

use crate::operator::{OperatorArgs, plainly};

pub async fn run(args: OperatorArgs) -> anyhow::Result<()> {
    let retired = args
        .connect()
        .await?
        .account_keys()
        .retire_master_keys(v1::RetireMasterKeysRequest {})
        .await;
    let retired = retired.map_err(|status| match status.code() {
        Code::Unimplemented => anyhow!(
            "this needs a running keywell that has --master-key-file: name it with --grpc-url"
        ),
        _ => plainly(status),
    })?;
    println!(
        "Retired {} master keys. Only the first of --master-key-file is needed now.",
        retired.get_ref().retired
    );
    Ok(())
}
