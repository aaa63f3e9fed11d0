//! A registration means what it means to Synapse.

use std::process::Command;

use keywell_registration::{Ownership, Registration};
use keywell_testkit::{Backend, Deployment, Process, REGISTRATION_FILE, required_variable};
use serde_json::{Value, json};

use crate::BINARY;

const START: &str =
    "id: b\nurl: http://keywell:8470\nas_token: a\nhs_token: h\nsender_localpart: bot\n";

fn with_regex(regex: &str) -> String {
    format!("{START}namespaces:\n  users:\n  - regex: '{regex}'\n    exclusive: true\n")
}

#[tokio::test]
#[ignore = "needs Synapse's Python: run scripts/test"]
async fn generated_files_are_read_as_synapses_own_loader_reads_them() {
    let mut python = Command::new(required_variable("KEYWELL_TEST_SYNAPSE_PYTHON"));
    python.args(["-X", "utf8", "-c", include_str!("registrations.py"), "1", "600"]);
    let exit = Process::run(&mut python).await;
    exit.assert_success();
    let (users, files): (Vec<String>, Vec<(String, Value)>) =
        serde_json::from_str(&exit.stdout).unwrap();
    let loaded = files.iter().filter(|(_, reading)| !reading.is_null()).count();
    assert!((300..550).contains(&loaded), "Synapse loaded {loaded} of {}", files.len());

    let reading = |it: Registration| {
        json!({
            "id": it.id,
            "url": it.options.url,
            "tokens": [it.as_token.expose_as_bearer(), it.hs_token.expose_as_bearer()],
            "encryption_data": it.options.gets_encryption_data(),
            "owners": Vec::from_iter(users.iter().map(|user| format!("{:?}", it.ownership(user)))),
        })
    };
    let differences = Vec::from_iter(files.iter().filter_map(|(text, theirs)| {
        let ours = Registration::parse(text, "hs.org").ok().filter(|it| it.doubts.is_empty());
        let ours = ours.map_or(Value::Null, reading);
        (ours != *theirs).then(|| format!("{text}\nkeywell: {ours}\nSynapse: {theirs}\n"))
    }));
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn a_file_that_only_keywell_takes_still_loads_and_is_doubted() {
    let usual = with_regex("@b_.*");
    let files = [
        with_regex(r"@b_\p{L}+:hs\z"),
        with_regex("@(?<name>b)_(?i)X"),
        usual.replace("as_token: a", "as_token: 017"),
        usual.replace("id: b\n", ""),
        usual.replace("url: http://keywell:8470", "org.matrix.msc3202: 1"),
    ];
    for file in files {
        let registration = Registration::parse(&file, "hs").unwrap();
        assert_eq!(registration.ownership("@b_x:hs"), Ownership::Exclusive, "{file}");
        assert!(!registration.doubts.is_empty(), "{file}");
    }
    for namespaces in ["namespaces:", "namespaces: {users: null}"] {
        assert!(
            !Registration::parse(&format!("{START}{namespaces}"), "hs")
                .unwrap()
                .has_exclusive_users()
        );
    }
}

#[test]
fn a_file_that_is_cut_short_or_refers_to_itself_is_read_or_refused() {
    let odd =
        "x: [!!str, \"a\\x41\\\n b\", !<tag:yaml.org,2002:str> é, !%C3%A9 '']\ny: >+\n  a\n\n";
    let file = format!("%YAML 1.1\n--- &all\n<<: *all\n{odd}{}", with_regex("@b_"));
    assert_eq!(Registration::parse(&file, "hs").unwrap().ownership("@b_:hs"), Ownership::Exclusive);
    for (end, _) in file[..file.find("namespaces").unwrap()].char_indices() {
        assert!(Registration::parse(&file[..end], "hs").is_err());
    }
    assert!(Registration::parse(&"[".repeat(100_000), "hs").is_err());
    assert!(Registration::parse(&with_regex(&"(".repeat(100_000)), "hs").is_err());
}

#[test]
fn a_user_to_probe_is_found_behind_flags_groups_and_classes() {
    for regex in ["(?i)^@(a|b)_[0-9]{5}:hs$", r"@\+\d+:.*", r"@b\.[a-f]+_x:hs"] {
        let registration = Registration::parse(&with_regex(regex), "hs").unwrap();
        assert!(registration.some_exclusive_user().is_some(), "{regex}");
    }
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
