//! What `doctor` makes of a registration.

use keywell_testkit::{Backend, Deployment, REGISTRATION_FILE};

use crate::BINARY;

const START: &str =
    "id: b\nurl: http://keywell:8470\nas_token: a\nhs_token: h\nsender_localpart: bot\n";

fn with_regex(regex: &str) -> String {
    format!("{START}namespaces:\n  users:\n  - regex: '{regex}'\n    exclusive: true\n")
}

#[tokio::test]
async fn doctor_fails_a_file_only_for_a_true_reason() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let doctor = async |file: String| {
        deployment.write(REGISTRATION_FILE, file);
        deployment.operate(&["doctor", "--server-name=hs.org"]).await
    };
    let flags = "receive_ephemeral: true\nreceive_ephemeral: true\norg.matrix.msc3202: yes\n";
    let regexes =
        ["@_b_.*:.*", "@_b_[^:]+:hs[.]org", r"(?i)@_b_{.*:HS\.org\Z", "@_b_.*:(x|hs).org"];
    for regex in regexes {
        let exit = doctor(with_regex(regex).replace("true", "on") + flags).await;
        let is_clean = !["without org.matrix", "warn"].iter().any(|it| exit.stdout.contains(it));
        assert!(exit.status.success() && is_clean, "{regex}: {exit:?}");
    }
    for regex in [r"@_b_.*:other\.org", "@_b_.*:not.hs.org"] {
        let exit = doctor(with_regex(regex)).await;
        assert!(!exit.status.success() && exit.stdout.contains("--server-name"), "{exit:?}");
    }
    let exit = doctor(with_regex("@_b_").replace("as_token: a", "as_token: 12:30")).await;
    assert!(exit.stdout.contains("`as_token` as a string") && !exit.stdout.contains("12:30"));
}
