//! `keywell doctor`: checks a deployment from the outside, and changes nothing.

mod bridge;
mod certificates;
mod local;
mod logs;
mod remote;

use std::{io::Write, sync::Arc};

use anyhow::ensure;
use clap::Args;

use crate::settings::ServeArgs;

/// A closed pipe, as after `| head`, is no reason to stop checking.
macro_rules! say {
    ($($text:tt)*) => {
        _ = writeln!(std::io::stdout(), $($text)*)
    };
}

#[derive(Args)]
pub struct DoctorArgs {
    /// A user ID in the exclusive namespace, which needn't exist [default: guessed from the regex]
    #[arg(long, value_name = "USER")]
    probe_user: Option<String>,
    #[command(flatten)]
    serve: ServeArgs,
}

struct Failure {
    symptom: String,
    consequence: &'static str,
    fix: String,
}

/// What is well, or what is not.
type Finding = Result<String, Failure>;

fn failure(symptom: impl ToString, consequence: &'static str, fix: impl Into<String>) -> Failure {
    Failure { symptom: symptom.to_string(), consequence, fix: fix.into() }
}

#[derive(Default)]
struct Report {
    failures: usize,
    unchecked: Vec<String>,
}

impl Report {
    /// Prints a finding, and says whether it is good.
    fn add(&mut self, check: &str, finding: Finding) -> bool {
        match &finding {
            Ok(detail) => say!("ok    {check}: {detail}"),
            Err(Failure { symptom, consequence, fix }) => {
                self.failures += 1;
                say!("FAIL  {check}\n        Symptom:     {symptom}");
                say!("        Consequence: {consequence}\n        Fix:         {fix}");
            }
        }
        finding.is_ok()
    }

    fn warn(check: &str, warning: &str) {
        say!("warn  {check}: {warning}");
    }

    fn skip(&mut self, check: &str, reason: &str) {
        say!("skip  {check}: {reason}");
        self.unchecked.push(format!("{check}: {reason}"));
    }

    fn list_unchecked(&self) {
        say!("\nLeft unchecked:");
        for line in &self.unchecked {
            say!("  - {line}");
        }
        say!(
            "  - Synapse's experimental_features other than the one for claims: they can't be seen from here"
        );
    }
}

pub async fn run(DoctorArgs { probe_user, serve }: DoctorArgs) -> anyhow::Result<()> {
    let mut report = Report::default();
    let mut store = Default::default();
    if report.add("store and schema", local::store(&serve, &mut store).await) {
        logs::check_permissions(&mut report, &serve).await;
    }
    logs::check(&mut report, &store, &serve).await;
    match local::registration(&serve) {
        Ok(registration) => {
            let registration = Arc::new(registration);
            report.add("registration", local::registration_fields(&registration, &serve));
            registration.doubts.iter().for_each(|doubt| Report::warn("registration", doubt));
            if let Err(error) = remote::check(&mut report, &serve, registration, probe_user).await {
                let fix = "Correct the setting or the file that the symptom names.";
                report.add(
                    "settings",
                    Err(failure(format!("{error:#}"), "keywell can't start.", fix)),
                );
                report.skip("bridge, homeserver and delegation", "they need usable settings");
            }
        }
        Err(failure) => {
            report.add("registration", Err(failure));
            report.skip("bridge, homeserver and delegation", "they need the registration's tokens");
        }
    }
    certificates::files(&mut report, &serve);
    certificates::servers();
    report.list_unchecked();
    ensure!(report.failures == 0, "{} of the checks failed", report.failures);
    Ok(())
}
