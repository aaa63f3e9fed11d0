//! `keywell device forward`.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use keywell_proto::v1;

use crate::operator::{Answered, OperatorArgs};

const PAUSE: Duration = Duration::from_secs(2);
/// For room for one step's devices.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn run(args: &OperatorArgs) -> anyhow::Result<()> {
    let (operator, spinner) = (args.connect().await?, ProgressBar::new_spinner());
    let (mut request, mut last_step) = (v1::ForwardDevicesRequest::default(), Instant::now());
    let (mut scanned, mut queued) = (0, 0);
    loop {
        let step = operator.admin().forward_devices(request.clone()).await;
        let step = step.answer().with_context(|| format!("stopped after {scanned} devices"))?;
        if step.queue_full {
            ensure!(
                last_step.elapsed() < PATIENCE,
                "stopped after {scanned} devices, because the queue stays full: check that a replica \
                 with --homeserver-url is serving, and its log for what the homeserver answers"
            );
            tokio::time::sleep(PAUSE).await;
            continue;
        }
        (scanned, queued) = (scanned + step.scanned, queued + step.queued);
        spinner.set_message(format!("{scanned} scanned, {queued} queued"));
        (request.resume_token, last_step) = (step.resume_token, Instant::now());
        if request.resume_token.is_empty() {
            break;
        }
    }
    spinner.finish_and_clear();
    println!(
        "Scanned {scanned} devices, and queued the {queued} whose keys the homeserver lacks. \
         Replicas with --homeserver-url send them."
    );
    Ok(())
}
