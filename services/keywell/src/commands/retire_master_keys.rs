//! `keywell retire-master-keys`.

use std::path::PathBuf;

use anyhow::anyhow;
use clap::Args;
use keywell_proto::v1;
use tonic::Code;

use crate::{
    operator::{OperatorArgs, plainly},
    settings::read_master_keys,
};

#[derive(Args)]
pub struct RetireArgs {
    /// The file that every replica was last started with. Its first key is kept
    #[arg(long, value_name = "FILE")]
    master_key_file: PathBuf,

    #[command(flatten)]
    operator: OperatorArgs,
}

pub async fn run(args: RetireArgs) -> anyhow::Result<()> {
    let kept_key_id = read_master_keys(&args.master_key_file)?.first_id();
    let request = v1::RetireMasterKeysRequest { kept_key_id };
    let retired = args.operator.connect().await?.account_keys().retire_master_keys(request).await;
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
