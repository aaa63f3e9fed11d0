//! Each file of the embedded store in turn is changed or lost.

use std::{
    fs,
    path::{Path, PathBuf},
};

use keywell_history::Rule;
use keywell_testkit::{Backend, Deployment, Server, Signal};

use super::workload::Workload;
use crate::BINARY;

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Flips a bit of `text` wherever the files of one of fjall's tables have it.
pub fn flip_a_bit(deployment: &Deployment, table: u8, text: &str) {
    let folder = format!("keywell-data/store/tables/keyspaces/{table}/tables");
    let mut flips = 0;
    for path in files_under(&deployment.dir().join(folder)) {
        let mut bytes = fs::read(&path).unwrap();
        if let Some(at) = bytes.windows(text.len()).position(|window| window == text.as_bytes()) {
            bytes[at] ^= 1;
            fs::write(path, bytes).unwrap();
            flips += 1;
        }
    }
    assert!(flips > 0, "no file of table {table} has {text:?}");
}

/// A store with some of its keys and claims in tables, and the latest only in the journal.
async fn used_store() -> (Deployment, Workload) {
    let (deployment, workload) =
        (Deployment::new(BINARY, Backend::Embedded).await, Workload::default());
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut server = deployment.serve(&[]).await;
        workload.stock(&server.http).await;
        assert!(workload.round(&server.http).await);
        server.process.stop(signal).await;
    }
    (deployment, workload)
}

/// Serves a damaged copy of the store, and says whether that was refused.
async fn is_refused(
    original: &Deployment,
    workload: &Workload,
    what: &str,
    damage: impl FnOnce(&Path),
) -> bool {
    let copy = Deployment::new(BINARY, Backend::Embedded).await;
    let copied = std::process::Command::new("cp")
        .arg("-R")
        .arg(original.dir().join("keywell-data"))
        .arg(copy.dir())
        .status();
    assert!(copied.unwrap().success());
    fs::remove_file(copy.dir().join("keywell-data/store/home")).unwrap();
    damage(copy.dir());
    let server = match Server::try_start(&copy, copy.serve_command(&[])).await {
        Ok(server) => server,
        Err(exit) => {
            println!("{what}: {}", exit.stderr.lines().last().unwrap_or_default());
            exit.assert_failure_naming("the embedded store");
            return true;
        }
    };
    let workload = workload.fork();
    workload.repeat_uploads(&server.http).await;
    if workload.round(&server.http).await {
        println!("{what}: harmless");
        // Some damage shows only once a checkpoint has been written on top of it.
        let server = server.restart(Signal::SIGTERM).await;
        assert!(workload.round(&server.http).await);
        assert_eq!(workload.assert_sound(&server).await.burnt_keys, 0);
        return false;
    }
    let findings = workload.findings();
    assert!(
        findings.violations.iter().all(|(rule, _)| *rule == Rule::Complete),
        "{what}: {findings}"
    );
    assert!(server.process.stderr().contains("a table"), "{what}");
    true
}

#[tokio::test]
#[ignore = "slow: run scripts/test"]
async fn a_damaged_or_missing_file_ends_in_right_answers_or_a_refusal() {
    let (original, workload) = used_store().await;
    let mut refusals = 0;
    let files = files_under(&original.dir().join("keywell-data/store"));
    // A copy that has it is refused, damaged or not.
    for path in files.into_iter().filter(|path| !path.ends_with("home")) {
        let (name, bytes) = (path.strip_prefix(original.dir()).unwrap(), fs::read(&path).unwrap());
        let used = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        let mut forms = Vec::new();
        for offset in [used / 8, used / 2, used * 7 / 8].into_iter().filter(|_| used > 0) {
            forms.push(("a flipped bit", bytes.clone()));
            forms.last_mut().unwrap().1[offset] ^= 0x10;
        }
        if used > 0 {
            forms.push(("half", bytes[..used / 2].to_vec()));
            forms.push((
                "a zeroed end",
                [&bytes[..used * 3 / 4], &vec![0; bytes.len() - used * 3 / 4]].concat(),
            ));
        }
        for (form, changed) in forms {
            let change = |root: &Path| fs::write(root.join(name), changed).unwrap();
            refusals += u32::from(
                is_refused(&original, &workload, &format!("{name:?} with {form}"), change).await,
            );
        }
        let lose = |root: &Path| fs::remove_file(root.join(name)).unwrap();
        refusals +=
            u32::from(is_refused(&original, &workload, &format!("{name:?} lost"), lose).await);
    }
    assert!(refusals > 10, "only {refusals} refusals");
}

#[tokio::test]
async fn damage_to_the_last_acknowledged_claim_is_not_taken_for_a_crash() {
    let (original, workload) = used_store().await;
    let change = |root: &Path| {
        let path = files_under(&root.join("keywell-data/store/journal"))
            .into_iter()
            .filter(|it| it.extension().is_some())
            .max()
            .unwrap();
        let mut bytes = fs::read(&path).unwrap();
        let last_name = bytes.windows(8).rposition(|window| window == b"@_bridge").unwrap();
        bytes[last_name] = b'!';
        fs::write(path, bytes).unwrap();
    };
    assert!(is_refused(&original, &workload, "the last frame", change).await);
}
