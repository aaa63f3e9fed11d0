//! README.md, from top to bottom.

use std::{fs, os::unix::fs::symlink};

use keywell_testkit::{Backend, Deployment, Reply, free_port};

use super::{Terminal, page::Page, read};
use crate::BINARY;

const DEFAULTS: [&str; 3] = ["127.0.0.1:8470", "127.0.0.1:8471", "127.0.0.1:8472"];
const VARIABLES: [&str; 3] = ["KEYWELL_HTTP_LISTEN", "KEYWELL_GRPC_LISTEN", "KEYWELL_ADMIN_LISTEN"];

#[tokio::test]
#[ignore = "needs curl: run scripts/test"]
async fn every_command_of_the_readme_prints_what_it_shows() {
    let own = DEFAULTS.map(|_| format!("127.0.0.1:{}", free_port()));
    let mut replacements = Vec::from_iter(DEFAULTS.into_iter().zip(own.iter().map(String::as_str)));
    // A release build takes minutes, so the binary that Cargo built for the tests takes its place.
    replacements.push(("cargo run --release --bin keywell --", "target/release/keywell"));
    let mut page = Page::new(&read("README.md"), &replacements);
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let release = deployment.dir().join("target/release");
    fs::create_dir_all(&release).unwrap();
    symlink(BINARY, release.join("keywell")).unwrap();
    let terminal = Terminal { deployment, listeners: VARIABLES.into_iter().zip(own).collect() };
    let help = terminal.output("keywell serve --help").await;
    let help = Vec::from_iter(help.split_whitespace()).join(" ");
    for address in DEFAULTS {
        assert!(help.contains(&format!("[default: {address}]")), "{address} is no default");
    }

    assert!(page.block("text").contains('▶'), "the first block is the picture");
    let server = terminal.serve(&page.step()).await;
    let (upload, status, claim) = (page.step(), page.step(), page.step());
    terminal.run(&upload).await;
    terminal.watch(&status).await;
    terminal.run(&claim).await;
    assert_eq!(terminal.output(&claim.command).await, "{}");
    assert_eq!(Reply::to(server.admin.get("/")).await.status, 200);

    // This command runs the present test, so here it can only be asked for its usage.
    let (tests, root) = (page.block("sh"), concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
    assert_eq!(tests, "scripts/test");
    let usage = terminal.output(&format!("'{root}'/{tests} --help")).await;
    assert!(usage.starts_with("Runs every test"), "{usage}");
    page.finish();
}
