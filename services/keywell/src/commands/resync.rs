//! `keywell resync`.

use clap::{Args, value_parser};
use keywell_proto::v1;
use keywell_store::Backoff;
use tonic::{Code, Status};

use crate::{
    operator::{Operator, OperatorArgs, plainly},
    progress::Bar,
};

const BACKOFF: Backoff = Backoff::millis(500, 2000);
/// In a row, without progress between them. A scan of a large store outlives many a restart.
const MAX_FAILURES: u32 = 5;

#[derive(Args)]
pub struct ResyncArgs {
    /// Announce devices with fewer signed_curve25519 keys than this
    #[arg(long, default_value_t = 50, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    below: u32,
    /// Devices to scan a second. Each that is announced will upload keys
    #[arg(long, default_value_t = 1000, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    #[command(flatten)]
    operator: OperatorArgs,
}

struct Scan {
    request: v1::ResyncRequest,
    bar: Bar,
    scanned: u64,
    announced: u64,
    failures: u32,
}

pub async fn run(args: ResyncArgs) -> anyhow::Result<()> {
    let operator = args.operator.connect().await?;
    let mut scan = Scan {
        request: v1::ResyncRequest {
            below: args.below,
            devices_per_second: args.rate,
            resume_token: Vec::new(),
        },
        bar: Bar::new()?,
        scanned: 0,
        announced: 0,
        failures: 0,
    };
    while let Err(status) = scan.resume(&operator).await {
        scan.failures += 1;
        let may_pass = matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Internal);
        if !may_pass || scan.failures == MAX_FAILURES {
            scan.bar.0.abandon();
            return Err(plainly(status).context(format!("stopped after {} devices", scan.scanned)));
        }
        tokio::time::sleep(BACKOFF.after(scan.failures - 1)).await;
    }
    drop(scan.bar);
    println!(
        "Scanned {} devices, and announced the {} below {} keys.",
        scan.scanned, scan.announced, args.below
    );
    Ok(())
}

impl Scan {
    async fn resume(&mut self, operator: &Operator) -> Result<(), Status> {
        let before = (self.scanned, self.announced);
        let mut pages = operator.admin().resync(self.request.clone()).await?.into_inner();
        while let Some(page) = pages.message().await? {
            (self.scanned, self.announced) = (before.0 + page.scanned, before.1 + page.announced);
            (self.request.resume_token, self.failures) = (page.resume_token, 0);
            self.bar.show(
                page.fraction,
                format!("{} scanned, {} announced", self.scanned, self.announced),
            );
            if self.request.resume_token.is_empty() {
                break;
            }
        }
        Ok(())
    }
}
