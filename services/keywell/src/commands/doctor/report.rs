//! The findings: printed as they come, or at the end as JSON.

use std::{fmt::Display, io::Write};

use serde_json::{Value, json};

use crate::report::Output;

const NEVER_CHECKED: &str =
    "Synapse's experimental_features other than the one for claims: they can't be seen from here";

pub struct Failure {
    pub symptom: String,
    pub consequence: String,
    pub fix: String,
}

pub type Finding = Result<String, Failure>;

/// An error as the symptom comes with its causes.
pub fn failure(symptom: impl Display, consequence: &str, fix: &str) -> Failure {
    Failure { symptom: format!("{symptom:#}"), consequence: consequence.into(), fix: fix.into() }
}

pub struct Report {
    output: Output,
    checks: Vec<Value>,
    failures: usize,
    unchecked: Vec<String>,
}

impl Report {
    pub fn new(output: Output) -> Self {
        Self { output, checks: Vec::new(), failures: 0, unchecked: Vec::new() }
    }

    /// Says whether the finding is good.
    pub fn add(&mut self, check: &str, finding: Finding) -> bool {
        match &finding {
            Ok(detail) => self.note("ok", check, detail),
            Err(Failure { symptom, consequence, fix }) => {
                self.failures += 1;
                self.say(&crate::report::diagnosis(check, [symptom, consequence, fix]));
                self.checks.push(json!({
                    "check": check, "result": "fail", "detail": symptom,
                    "consequence": consequence, "fix": fix,
                }));
            }
        }
        finding.is_ok()
    }

    pub fn warn(&mut self, check: &str, warning: &str) {
        self.note("warn", check, warning);
    }

    pub fn skip(&mut self, check: &str, reason: &str) {
        self.note("skip", check, reason);
        self.unchecked.push(format!("{check}: {reason}"));
    }

    /// Fails if any check did.
    pub fn finish(mut self) -> anyhow::Result<()> {
        self.unchecked.push(NEVER_CHECKED.into());
        let Self { output, checks, failures, unchecked } = self;
        let json = json!({"checks": checks, "failures": failures, "unchecked": unchecked});
        output.print(&json, &format!("\nLeft unchecked:\n  - {}", unchecked.join("\n  - ")))?;
        anyhow::ensure!(failures == 0, "{failures} of the checks failed");
        Ok(())
    }

    fn note(&mut self, result: &str, check: &str, detail: &str) {
        self.say(&format!("{result:<6}{check}: {detail}"));
        self.checks.push(json!({"check": check, "result": result, "detail": detail}));
    }

    /// A closed pipe, as after `| head`, is no reason to stop checking.
    fn say(&self, line: &str) {
        if !self.output.json {
            writeln!(std::io::stdout(), "{line}").ok();
        }
    }
}
