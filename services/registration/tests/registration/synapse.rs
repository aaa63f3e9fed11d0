//! The comparison with Synapse's own loader.

use std::{env, process::Command};

use keywell_registration::Registration;
use serde_json::{Value, json};

/// What a refusal may name, and a text that the file must then hold.
const CONSTRUCTS: [(&str, &str); 14] = [
    ("a backreference", "(?P="),
    ("a backreference or an octal escape", "\\1"),
    ("a backreference or an octal escape", "\\0"),
    ("a condition", "(?("),
    ("a comment", "(?#"),
    ("a flag other than", "(?a"),
    ("a flag other than", "(?m"),
    ("a flag other than", "(?x"),
    ("Invalid codepoint", "\\ud800"),
    ("Target of repeat operator", "(?"),
    ("has a YAML tag", "! 'no'"),
    ("has a YAML tag", "!!int"),
    ("a second `<<`", "<<"),
    ("ephemeral` must be true or false", "ephemeral"),
];

#[test]
#[ignore = "needs Synapse's Python: run scripts/test"]
fn generated_files_are_read_as_synapses_own_loader_reads_them_or_refused_by_name() {
    let python = env::var("KEYWELL_TEST_SYNAPSE_PYTHON").expect("KEYWELL_TEST_SYNAPSE_PYTHON");
    let arguments = ["-X", "utf8", "-c", include_str!("synapse.py"), "1", "1000"];
    let output = Command::new(python).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let (users, files): (Vec<String>, Vec<(String, Value)>) =
        serde_json::from_slice(&output.stdout).unwrap();

    let reading = |it: &Registration| {
        json!({
            "id": it.id,
            "url": it.options.url,
            "tokens": [it.as_token.expose_as_bearer(), it.hs_token.expose_as_bearer()],
            "encryption_data": it.options.gets_encryption_data(),
            "owners": Vec::from_iter(users.iter().map(|user| format!("{:?}", it.ownership(user)))),
        })
    };
    let (mut read, mut differences) = (0, Vec::new());
    for (text, theirs) in &files {
        let ours = Registration::parse(text, "hs.org");
        let agrees = match &ours {
            Ok(ours) if theirs.is_null() => !ours.doubts.is_empty(),
            Ok(ours) => {
                read += 1;
                let asks_for_quotes = |doubt: &String| doubt.contains("put it in quotes");
                reading(ours) == *theirs && ours.doubts.iter().all(asks_for_quotes)
            }
            Err(error) => {
                let is_named = |(name, sign): &(&str, &str)| {
                    error.to_string().contains(name) && text.contains(sign)
                };
                theirs.is_null() || CONSTRUCTS.iter().any(is_named)
            }
        };
        if !agrees {
            let ours = ours.map(|it| (it.doubts.clone(), reading(&it).to_string()));
            differences.push(format!("{text}\nkeywell: {ours:?}\nSynapse: {theirs}\n"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(read >= 270, "only {read} of {} files were read", files.len());
}
