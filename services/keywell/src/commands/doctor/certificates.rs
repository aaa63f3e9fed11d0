//! Checks of the certificates that keywell is given, and of those that it is shown.

use keywell_files::{tls, verifier::servers_met};

use super::{Report, failure};
use crate::settings::ServeArgs;

const CHECK: &str = "certificates";

pub fn files(report: &mut Report, args: &ServeArgs) {
    let upstream = [("--upstream-ca-file", &args.upstreams.homeserver.upstream_ca_file)];
    let named = args.secrets.certificate_files().into_iter().chain(upstream);
    for (flag, path) in named.chain(args.store.scylla.certificate_files()) {
        let Some(path) = path else { continue };
        let certificates = match tls::describe(path) {
            Ok(certificates) => certificates,
            Err(error) => {
                let fix = format!("Give {flag} a file of PEM certificates.");
                report.add(CHECK, Err(failure(error, "keywell can't use it.", &fix)));
                continue;
            }
        };
        let file = format!("{flag} {}", path.display());
        let warnings = Vec::from_iter(certificates.iter().filter_map(|it| it.date_warning()));
        for warning in &warnings {
            report.warn(CHECK, &format!("a certificate in {file} {warning}: replace it"));
        }
        if flag == "--tls-cert-file" && certificates.first().is_some_and(|it| it.is_self_signed) {
            let effect = "the homeserver and the bridge refuse it unless they are told to trust it";
            report.warn(CHECK, &format!("{file} is self-signed: {effect}"));
        } else if warnings.is_empty() {
            report.add(CHECK, Ok(format!("{file} is in date")));
        }
    }
}

/// Of the servers that the other checks have called.
pub fn servers(report: &mut Report) {
    for (name, certificate) in servers_met() {
        if let Some(warning) = certificate.date_warning() {
            report.warn(CHECK, &format!("the certificate of {name} {warning}: renew it there"));
        }
    }
}
