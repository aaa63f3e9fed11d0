//! The load generator, on real servers and on one that breaks a promise.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime},
};

use axum::response::{Html, IntoResponse};
use clap::Parser;
use keywell_loadtest::{Options, Report, Store, Verdict, compare, html};
use keywell_testkit::{
    Backend, Deployment, Http, Peer, REGISTRATION_FILE, Reply, free_port, json_answer,
    on_both_stores,
};

use crate::{BINARY, browser::Browser};

async fn run(flags: &str) -> Report {
    let flags = ["keywell-loadtest", "--keywell", BINARY].into_iter().chain(flags.split(' '));
    keywell_loadtest::run(&Options::parse_from(flags)).await.unwrap()
}

fn registration(deployment: &Deployment) -> String {
    format!("--registration {}", deployment.dir().join(REGISTRATION_FILE).display())
}

#[tokio::test]
async fn each_scenario_passes_on_a_keywell_of_its_own() {
    let bridge = format!("--bridge-listen 127.0.0.1:{}", free_port());
    let scenarios = [
        ("bulk-load --devices 20 --keys-per-device 3".to_owned(), 0),
        ("single --devices 20 --keys-per-device 3 --transport grpc --rate 500".into(), 60),
        (format!("room-join --devices 120 --keys-per-device 2 {bridge}"), 240),
    ];
    for (flags, keys) in scenarios {
        let report = run(&flags).await;
        assert_eq!((report.verdict, report.check.right), (Verdict::Passed, keys), "{report}");
        assert_eq!(report.audit.devices, u64::from(report.plan.devices));
    }
    let steady = "steady --devices 20 --keys-per-device 2";
    for flags in ["hot-device --keys-per-device 8", steady, &format!("{steady} {bridge}")] {
        let report = run(&format!("{flags} --max-claims 300 --rate 100")).await;
        assert_eq!((report.verdict, report.audit.burnt_keys), (Verdict::Passed, 0), "{report}");
        assert!(report.top_up.as_ref().unwrap().keys > 0, "{report}");
        assert!(
            !flags.contains("--bridge-listen") || report.counts.as_ref().unwrap().claims > 0,
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_history_with_resets_deletions_and_new_identities_passes() {
    let scratch = tempfile::TempDir::new().unwrap();
    let history = scratch.path().join("history");
    let flags = "steady --devices 3 --keys-per-device 20 --max-claims 300 --rate 50 --disrupt";
    let report =
        run(&format!("{flags} --upload-transport grpc --history {}", history.display())).await;
    assert_eq!((report.verdict, report.audit.burnt_keys), (Verdict::Passed, 0), "{report}");
    let findings = keywell_loadtest::check_history(&[history]).unwrap();
    assert!(findings.violations.is_empty() && findings.drops > 0, "{findings}");
}

#[tokio::test]
async fn steady_can_run_again_on_the_users_of_an_earlier_run() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let server = deployment.serve(&[]).await;
    let flags = format!(
        "steady --devices 20 --max-claims 5 --grpc-url {} {}",
        server.grpc.url,
        registration(&deployment)
    );
    for _ in 0..2 {
        assert_eq!(run(&flags).await.verdict, Verdict::Passed);
    }
}

#[tokio::test]
async fn a_run_resumes_another_and_removes_its_users() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let server = deployment.serve(&[]).await;
    let flags = format!(
        "single --devices 5 --keys-per-device 4 --seed 1 --max-claims 8 --http-url {} --grpc-url {} {}",
        server.http.url,
        server.grpc.url,
        registration(&deployment)
    );
    let listing = || keywell_proto::v1::ListDevicesRequest {
        user_id: "@_bridge_loadtest_00000004:localhost".into(),
        ..Default::default()
    };
    let listed = async || server.grpc.client().list_devices(listing()).await.unwrap().into_inner();
    let first = run(&flags).await;
    assert_eq!(listed().await.devices.len(), 1);
    let second = run(&format!("{flags} --resume --clean-up")).await;
    assert_eq!((second.verdict, second.check.right), (Verdict::Passed, 8), "{second}");
    assert_eq!(listed().await.devices, []);

    let saved: Report = serde_json::from_str(&serde_json::to_string(&first).unwrap()).unwrap();
    assert!(compare([("saved", &saved), ("second", &second)]).contains("claim keys/s"));
    let page = html(&[("<script>", &saved), ("after", &second)]).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script>"));
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn a_comparison_fits_a_phone() {
    let report = run("steady --devices 20 --keys-per-device 2 --duration 1").await;
    let name = "results/2027-01-02/before-the-upgrade-of-everything.json";
    let (peer, page) = (Peer::start().await, html(&[(name, &report); 2]).unwrap());
    peer.answer_with(move |_| std::future::ready(Html(page.clone()).into_response()));
    let browser = Browser::open(&peer.url).await;
    browser.become_a_phone().await;
    assert_eq!(browser.run("return document.documentElement.scrollWidth").await, 320);
    let script = "return document.querySelector('svg text').getBoundingClientRect().width";
    assert!(browser.run(script).await.as_f64().unwrap() >= 10.0, "an axis's label is too small");
}

const SMALL_LOAD: &str = "bulk-load --devices 2 --keys-per-device 1";

on_both_stores!(a_report_records_the_server_and_no_address_or_token);

async fn a_report_records_the_server_and_no_address_or_token(backend: Backend) {
    let deployment = Deployment::new(BINARY, backend).await;
    let server = deployment.serve(&[]).await;
    let urls = format!("--grpc-url {}", server.grpc.url);
    let report = run(&format!("{SMALL_LOAD} {urls} {}", registration(&deployment))).await;
    let saved = serde_json::to_string(&report).unwrap();
    assert!(!saved.contains("127.0.0.1") && !saved.contains(keywell_testkit::AS_TOKEN), "{saved}");
    let setup = serde_json::from_str::<Report>(&saved).unwrap().setup.unwrap();
    let store = if backend == Backend::Embedded { Store::Embedded } else { Store::Scylladb };
    assert_eq!((&*setup.server.version, setup.server.store), (env!("CARGO_PKG_VERSION"), store));
    assert_eq!((setup.settings.own_server, setup.settings.grpc_urls), (false, 1));

    let urls = format!("--http-url {} --admin-url {}", server.http.url, server.admin.url);
    let report = run(&format!("{SMALL_LOAD} {urls} {}", registration(&deployment))).await;
    let without_grpc = report.setup.unwrap().server;
    assert_eq!((without_grpc.version, without_grpc.store), (setup.server.version, Store::Unknown));
}

#[tokio::test]
async fn a_report_records_its_date_machine_and_settings() {
    let started = SystemTime::now() - Duration::from_secs(1);
    let report = run("single --devices 2 --keys-per-device 2 --duration 30 --max-claims 3").await;
    let (text, setup) = (report.to_string(), report.setup.unwrap());
    let date = humantime::parse_rfc3339(&setup.date).unwrap();
    assert!((started..SystemTime::now()).contains(&date), "{text}");
    assert!(setup.machine.cores > 0 && setup.machine.memory_bytes > 1 << 28, "{text}");
    let version = env!("CARGO_PKG_VERSION");
    assert!(text.contains(&format!("generator {version}, server {version}, store embedded")));
    assert!(text.contains("its own keywell, uploads over http, --duration 30, --max-claims 3"));
}

#[tokio::test]
async fn a_server_that_refuses_or_is_not_keywell_is_unknown_and_the_run_goes_on() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (server, stranger) = (deployment.serve(&[]).await, Peer::start().await);
    let flags = format!("{SMALL_LOAD} --upload-transport http {}", registration(&deployment));
    for others in [
        String::new(),
        format!(" --grpc-url {} --grpc-token wrong", server.grpc.url),
        format!(" --grpc-url {0} --admin-url {0}", stranger.url),
    ] {
        let report = run(&format!("{flags} --http-url {}{others}", server.http.url)).await;
        assert_eq!(report.verdict, Verdict::Passed);
        assert!(report.to_string().contains("server unknown, store unknown"), "{report}");
    }
}

/// Passes requests on to `server`, but claims `claims` times for each, and keeps the first answer
/// for good if it `repeats`.
fn tamper(peer: &Peer, server: Http, claims: usize, repeats: bool) {
    let first_answer = Arc::new(OnceLock::new());
    peer.answer_with(move |request| {
        let (server, first_answer) = (server.clone(), first_answer.clone());
        async move {
            let send = || {
                let passed = server.post(&request.target, request.json());
                Reply::to(passed.header("authorization", &request.headers["authorization"]))
            };
            let mut answer = send().await.text;
            if request.target.contains("/claim") {
                for _ in 1..claims {
                    send().await;
                }
                if repeats {
                    answer = first_answer.get_or_init(|| answer).clone();
                }
            }
            json_answer(200, answer)
        }
    });
}

#[tokio::test]
async fn a_repeated_key_and_a_lost_key_each_fail_the_run() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (server, peer) = (deployment.serve(&[]).await, Peer::start().await);
    let flags = "single --devices 1 --keys-per-device 9 --max-claims 3 --in-flight 1";
    let flags = format!("{flags} --http-url {} {}", peer.url, registration(&deployment));
    for (claims, repeats, verdict) in [
        (1, false, Verdict::Passed),
        (1, true, Verdict::WrongKeys),
        (2, false, Verdict::WrongCounts),
    ] {
        tamper(&peer, server.http.clone(), claims, repeats);
        assert_eq!(run(&flags).await.verdict, verdict);
    }
}

#[tokio::test]
async fn keys_that_vanish_behind_empty_answers_fail_a_run_that_expects_misses() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await;
    let (server, peer) = (deployment.serve(&[]).await, Peer::start().await);
    let http = server.http.clone();
    peer.answer_with(move |request| {
        let claim =
            http.post(&request.target, request.json()).bearer_auth(keywell_testkit::HS_TOKEN);
        async move { json_answer(Reply::to(claim).await.status, "{}") }
    });
    let target = format!(
        "--http-url {} --grpc-url {} {}",
        peer.url,
        server.grpc.url,
        registration(&deployment)
    );
    assert_eq!(
        run(&format!("steady --devices 5 --max-claims 20 {target}")).await.verdict,
        Verdict::WrongCounts
    );
}
