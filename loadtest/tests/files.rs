//! What the command leaves on disk.

use std::{fs, process::Command};

#[test]
fn a_run_that_cannot_start_leaves_no_empty_or_stale_file() {
    let folder = tempfile::tempdir().unwrap();
    let registration = "{as_token: a, hs_token: h, sender_localpart: bot, namespaces: {}}";
    for line in [
        "--http-url=http://127.0.0.1:1 --registration=registration --output=old --html=new --history=events",
        "compare absent absent --html=old",
    ] {
        fs::write(folder.path().join("registration"), registration).unwrap();
        fs::write(folder.path().join("old"), "an earlier run's").unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_keywell-loadtest"));
        let exit = command.args(line.split(' ')).current_dir(&folder).output().unwrap();
        assert_eq!(exit.status.code(), Some(2), "{exit:?}");
        let left =
            Vec::from_iter(folder.path().read_dir().unwrap().map(|it| it.unwrap().file_name()));
        assert_eq!(left, ["registration"], "{line}");
    }
}

#[test]
fn no_output_takes_the_place_of_an_input_or_of_another() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("run"), "a report").unwrap();
    for line in ["compare run absent --html=./run", "--output=run --html=run"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keywell-loadtest"));
        let exit = command.args(line.split(' ')).current_dir(&folder).output().unwrap();
        assert!(String::from_utf8_lossy(&exit.stderr).contains("named twice"), "{exit:?}");
        assert_eq!(fs::read_to_string(folder.path().join("run")).unwrap(), "a report");
    }
}
