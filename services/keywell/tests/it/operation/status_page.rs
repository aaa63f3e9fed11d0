//! The page at `/` of the admin listener, in a real browser.

use axum::response::IntoResponse;
use keywell_testkit::{Backend, Deployment, Http, Peer, Reply, Signal, eventually, json_answer};
use serde_json::{Value, json};

use crate::{BINARY, add_fallback, browser::Browser, serve, stocked};

/// How far each line of a plot rises above its axis, in pixels.
async fn peaks(browser: &Browser, plot: &str) -> Vec<f64> {
    let script = format!(
        "const axis = document.querySelector('{plot} line');
         return [...document.querySelectorAll('{plot} path')].filter(it => it.getAttribute('d'))
             .map(it => Math.round(axis.getBBox().y - it.getBBox().y))"
    );
    serde_json::from_value(browser.run(&script).await).unwrap()
}

async fn has_risen(browser: &Browser, plot: &str, lines: usize) -> bool {
    peaks(browser, plot).await.iter().filter(|pixels| **pixels > 0.0).count() == lines
}

async fn assert_texts(browser: &Browser, expected: &[(&str, &str)]) {
    for (selector, text) in expected {
        assert_eq!(browser.text(selector).await, *text, "{selector}");
    }
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn the_page_follows_keywell_without_naming_a_device_or_leaving_its_origin() {
    let server = serve(Backend::Embedded, &[]).await;
    let (full, _) = stocked(&server, "zebedee", 60).await;
    stocked(&server, "low", 7).await;
    let (empty, _) = stocked(&server, "ermintrude", 0).await;
    stocked(&server, "also-empty", 0).await;
    add_fallback(&server, &mut stocked(&server, "on-fallback", 0).await.0).await;
    let browser = Browser::open(&server.admin.url).await;
    browser.await_text("#stocked", "2 of 5 (40%)").await;
    browser.await_text("#one-time-keys", "67").await;
    browser.await_text("#fallback-devices", "1").await;
    let status = Reply::to(server.admin.get("/status.json")).await.ok();
    for field in ["devices", "one_time_keys", "low_devices", "empty_devices", "fallback_devices"] {
        let shown = browser.text(&format!("#{}", field.replace('_', "-"))).await;
        assert_eq!(shown, status[field].to_string(), "{field}");
    }
    browser.await_text("#summary", concat!(env!("CARGO_PKG_VERSION"), ", embedded")).await;

    browser.await_text("#claims-plot .legend", "0 a second").await;
    assert_eq!(peaks(&browser, "#claims-plot").await, [0.0; 2]);
    assert_eq!(peaks(&browser, "#latency-plot").await, [0.0; 0]);
    for _ in 0..3 {
        server.http.claim_key(&full).await.unwrap();
    }
    for (plot, lines) in [("#claims-plot", 1), ("#latency-plot", 2)] {
        eventually(plot, async || has_risen(&browser, plot, lines).await.then_some(())).await;
    }
    assert_eq!(peaks(&browser, "#misses-plot").await, [0.0]);
    assert!(server.http.claim_key(&empty).await.is_none());
    eventually("a miss", async || has_risen(&browser, "#misses-plot", 1).await.then_some(())).await;
    browser.await_text("#one-time-keys", "64").await;
    browser.await_text("#answered", "75%").await;
    for label in ["milliseconds", "seconds ago"] {
        assert!(browser.text("#latency-plot svg").await.contains(label), "{label}");
    }

    let requests = browser.take_requests().await;
    let origin = format!("{}/", server.admin.url);
    let has_read = |path| requests.contains(&format!("{origin}{path}"));
    assert!(has_read("status.json") && !has_read("metrics"), "{requests:?}");
    let mut seen = browser.run("return document.documentElement.outerHTML").await.to_string();
    for url in requests.iter().filter(|url| *url != "data:,") {
        let path = url.strip_prefix(&origin).unwrap_or_else(|| panic!("{url} is elsewhere"));
        seen += &Reply::to(server.admin.get(&format!("/{path}"))).await.text;
    }
    for name in ["@_bridge_", "zebedee", "ermintrude", &full.device_id, &empty.device_id] {
        assert!(!seen.contains(name), "{name} is shown");
    }
    assert_eq!(browser.take_errors().await, [""; 0]);

    let elsewhere = Peer::start().await;
    browser.run(&format!("await fetch('{}').catch(() => null)", elsewhere.url)).await;
    assert!(elsewhere.received().is_empty(), "the page's policy let a request out");
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn the_page_has_two_themes_fits_a_phone_and_says_when_keywell_is_gone() {
    let deployment = Deployment::new(BINARY, Backend::Embedded).await.on_fixed_ports();
    let mut server = deployment.serve(&[]).await;
    let browser = Browser::open(&server.admin.url).await;
    browser.await_text("#stocked", "none yet").await;
    for (theme, is_dark) in [("light", false), ("dark", true)] {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": theme}]});
        browser.emulate("setEmulatedMedia", features).await;
        let script = r"const { backgroundColor, color } = getComputedStyle(document.body);
            return [backgroundColor, color].map(it => it.match(/\d+/g).every(part => part < 128))";
        assert_eq!(browser.run(script).await, json!([is_dark, !is_dark]), "{theme}");
    }
    browser.become_a_phone().await;
    assert_eq!(browser.run("return document.documentElement.scrollWidth").await, 320);

    server.process.stop(Signal::SIGKILL).await;
    browser.await_text("#status-problem", "keywell doesn't answer. Those below are from").await;
    assert_eq!(browser.text("#claims-plot .legend span").await, "– a second");
    browser.await_verdict("No answer", "may be down").await;
    let server = server.start_again().await;
    stocked(&server, "later", 2).await;
    browser.await_text("#one-time-keys", "2").await;
    browser.await_text("#claims-plot .legend", "0 a second").await;
    assert_texts(&browser, &[("#status-problem", ""), ("#headline", "Ready"), ("#problems", "")])
        .await;
}

/// Serves `admin` under `/keywell/`, but for `status.json`.
fn proxy_with_status(proxy: &Peer, admin: &Http, code: u16, status: impl ToString) {
    let (admin, status) = (admin.clone(), status.to_string());
    proxy.answer_with(move |request| {
        let (admin, status) = (admin.clone(), status.clone());
        async move {
            match request.target.strip_prefix("/keywell") {
                Some("/status.json") => json_answer(code, status),
                Some(path) => {
                    let reply = Reply::to(admin.get(path)).await;
                    ([("content-type", reply.content_type)], reply.text).into_response()
                }
                None => json_answer(404, "{}"),
            }
        }
    });
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn trouble_is_shown_in_plain_text_even_under_a_proxys_prefix() {
    let (server, proxy) = (serve(Backend::Embedded, &[]).await, Peer::start().await);
    proxy_with_status(&proxy, &server.admin, 503, "<b>the store</b> is not open\n");
    let browser = Browser::open(&format!("{}/keywell/", proxy.url)).await;
    browser.await_text("#status-problem", "<b>the store</b> is not open (HTTP 503)").await;

    let mut status = Reply::to(server.admin.get("/status.json")).await.ok();
    for (pointer, value) in [
        ("/exact", json!(false)),
        ("/devices", json!(500_000_000)),
        ("/devices_with_keys", json!(499_999_999)),
        ("/claims", Value::Null),
        ("/transactions", json!({"waiting": 3, "waiting_bytes": 1536, "set_aside": 1})),
        ("/bridge/state", json!("failing")),
        ("/bridge/failing_seconds", json!(3 * 3600)),
        ("/bridge/last_taken_seconds", json!(400_000)),
        ("/workers/waiting_messages", json!(1)),
        ("/workers/waiting_bytes", json!(70)),
        ("/problems", Value::from_iter(["set_aside", "bridge", "replicas"].map(|check| json!({"check": check, "symptom": "<i>S</i>", "consequence": "C", "fix": "F"})))),
        ("/replicas", json!({"listed": 3, "unreachable": 1})),
    ] {
        *status.pointer_mut(pointer).unwrap() = value;
    }
    proxy_with_status(&proxy, &server.admin, 200, &status);
    browser.await_text("#counting", "still counting").await;
    let expected = [
        ("#stocked", "Devices with keys here: 499,999,999 of 500,000,000 (99.9%)"),
        ("#claims", "not measured"),
        ("#transactions.alarm", "3 waiting (1.5 KiB), 1 set aside"),
        ("#bridge.alarm", "failing for 3 hours; last took a transaction 4 days ago"),
        ("#workers", "none has connected; 1 message waiting (70 bytes)"),
        ("#problems strong", "<i>S</i>"),
        ("#replicas.alarm", "3, 1 unreachable"),
        ("#status-problem", ""),
    ];
    assert_texts(&browser, &expected).await;
    status["exact"] = true.into();
    proxy_with_status(&proxy, &server.admin, 200, &status);
    eventually("the count", async || browser.text("#counting").await.is_empty().then_some(()))
        .await;
}

#[tokio::test]
#[ignore = "needs Chromium: run scripts/test"]
async fn plotted_rates_are_right_skip_a_restart_and_are_kept_for_five_minutes() {
    let server = serve(Backend::Embedded, &[]).await;
    let browser = Browser::open(&server.admin.url).await;
    let script = r#"
        const { RateHistory } = await import("./page/history.js");
        const rates = new RateHistory();
        const add = (seconds, times) => rates.add(seconds, {
            outcomes: { key: 150 * times, fallback: 30 * times, empty: 20 * times, error: 8 * times },
            buckets: [[0.25, 25], [0.5, 75], [null, 100]]
                .map(([bound_seconds, requests]) => ({ bound_seconds, requests: requests * times })),
        });
        [1, 2, 2, 1].forEach((times, index) => add(2 * index, times));
        const first = JSON.parse(JSON.stringify(rates.points));
        for (let seconds = 7; seconds <= 1000; seconds++) add(seconds, 1);
        return [first, rates.points[0].seconds]"#;
    let first = json!([
        {"seconds": 0},
        {"seconds": 2, "claims": 100, "failures": 4, "misses": 10, "p50": 375, "p99": 500},
        {"seconds": 4, "claims": 0, "failures": 0, "misses": 0},
        {"seconds": 6},
    ]);
    assert_eq!(browser.run(script).await, json!([first, 700]));
}
