//! `keywell doctor`: checks a deployment from the outside, and changes nothing.

mod bridge;
mod certificates;
mod local;
mod logs;
mod remote;
mod report;

use std::{sync::Arc, time::Duration};

use clap::Args;

use self::report::{Failure, Finding, Report, failure};
use crate::{report::Output, settings::ServeArgs};

const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Args)]
pub struct DoctorArgs {
    /// A user ID in the exclusive namespace, which needn't exist [default: guessed from the regex]
    #[arg(long, value_name = "USER")]
    probe_user: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    serve: ServeArgs,
}

pub async fn run(DoctorArgs { probe_user, output, serve }: DoctorArgs) -> anyhow::Result<()> {
    let mut report = Report::new(output);
    let mut store = Default::default();
    let finding = local::store(&mut report, &serve, &mut store).await;
    if report.add("store and schema", finding) {
        logs::check_database(&mut report, &serve).await;
    }
    logs::check(&mut report, &store, &serve).await;
    match local::registration(&serve) {
        Ok(registration) => {
            let registration = Arc::new(registration);
            report.add("registration", local::registration_fields(&registration, &serve));
            registration.doubts.iter().for_each(|doubt| report.warn("registration", doubt));
            if let Err(error) = remote::check(&mut report, &serve, registration, probe_user).await {
                let fix = "Correct the setting or the file that the symptom names.";
                report.add("settings", Err(failure(error, "keywell can't start.", fix)));
                report.skip("bridge, homeserver and delegation", "they need usable settings");
            }
        }
        Err(failure) => {
            report.add("registration", Err(failure));
            report.skip("bridge, homeserver and delegation", "they need the registration's tokens");
        }
    }
    certificates::files(&mut report, &serve);
    certificates::servers(&mut report);
    report.finish()
}
