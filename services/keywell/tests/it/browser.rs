//! A headless Chromium, driven through WebDriver.

use std::{
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::MetadataExt,
    process::Command,
    time::Duration,
};

use keywell_testkit::{Http, Process, Reply, eventually, free_port};
use serde_json::{Value, json};
use tempfile::TempDir;

const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    // Chromium exits when the pipe closes, so it can't outlive its driver.
    "--remote-debugging-pipe",
    // It reaches nothing but loopback, for a page or for itself.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
];

pub struct Browser {
    session: Http,
    port: u16,
    _driver: Process,
    // Last, so that the browser is gone before its profile is.
    _home: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let (home, port) = (TempDir::new().unwrap(), free_port());
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}"));
        command.envs(["HOME", "TMPDIR"].map(|name| (name, home.path())));
        let process = Process::spawn(&mut command);
        let driver = Http::new(&format!("http://127.0.0.1:{port}"));
        eventually("chromedriver to listen", async || driver.get("/status").send().await.ok())
            .await;
        let mut flags = FLAGS.to_vec();
        // Chromium's sandbox refuses to run as root.
        let is_root = home.path().metadata().unwrap().uid() == 0;
        flags.extend(is_root.then_some("--no-sandbox"));
        let wanted = json!({"capabilities": {"alwaysMatch": {
            "goog:chromeOptions": {"args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE", "performance": "ALL"},
        }}});
        let created = Reply::to(driver.post("/session", wanted)).await.ok();
        let id = created["value"]["sessionId"].as_str().unwrap();
        let session = Http::new(&format!("{}/session/{id}", driver.url));
        let browser = Self { session, port, _driver: process, _home: home };
        browser.call("/url", json!({"url": url})).await;
        browser
    }

    /// Runs the body of an async function in the page.
    pub async fn run(&self, body: &str) -> Value {
        let script = format!("return (async () => {{ {body} }})()");
        self.call("/execute/sync", json!({"script": script, "args": []})).await
    }

    /// The text that a reader sees in an element.
    pub async fn text(&self, selector: &str) -> String {
        let script = format!(
            "const it = document.querySelector({selector:?});
             return it.checkVisibility() ? it.innerText ?? it.textContent : ''"
        );
        self.run(&script).await.as_str().unwrap().into()
    }

    /// Waits until an element's text holds `part`.
    pub async fn await_text(&self, selector: &str, part: &str) {
        let holds = async || self.text(selector).await.contains(part).then_some(());
        eventually(&format!("{selector} to say {part:?}"), holds).await;
    }

    /// Sends a command of the DevTools protocol's `Emulation` domain.
    pub async fn emulate(&self, command: &str, parameters: Value) {
        let command = json!({"cmd": format!("Emulation.{command}"), "params": parameters});
        self.call("/goog/cdp/execute", command).await;
    }

    pub async fn become_a_phone(&self) {
        let phone = json!({"width": 320, "height": 640, "deviceScaleFactor": 1, "mobile": true});
        self.emulate("setDeviceMetricsOverride", phone).await;
    }

    /// Waits until the status page and its tab lead with this, and the page names `problem`.
    pub async fn await_verdict(&self, headline: &str, problem: &str) {
        self.await_text("#headline", headline).await;
        self.await_text("#problems", problem).await;
        assert_eq!(self.run("return document.title").await, format!("{headline} · keywell"));
    }

    /// Uncaught exceptions, failed requests and breaches of the page's policy since the last call.
    pub async fn take_errors(&self) -> Vec<String> {
        self.take_log("browser").await
    }

    /// Every URL that the page has asked for since the last call.
    pub async fn take_requests(&self) -> Vec<String> {
        let url = |entry: &String| {
            let event = &serde_json::from_str::<Value>(entry).unwrap()["message"];
            let url = event["params"]["request"]["url"].as_str()?;
            // Chromium's own start page shares the log.
            let is_own = event["params"]["documentURL"].as_str()?.starts_with("chrome");
            (event["method"] == "Network.requestWillBeSent" && !is_own).then(|| url.to_owned())
        };
        self.take_log("performance").await.iter().filter_map(url).collect()
    }

    async fn take_log(&self, kind: &str) -> Vec<String> {
        let entries = self.call("/se/log", json!({"type": kind})).await;
        let message = |entry: &Value| entry["message"].as_str().unwrap().to_owned();
        entries.as_array().unwrap().iter().map(message).collect()
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        Reply::to(self.session.post(path, body)).await.ok()["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // The driver answers once the browser has quit. By hand, because `drop` can't await.
        let _ = TcpStream::connect(("127.0.0.1", self.port)).and_then(|mut driver| {
            driver.set_read_timeout(Some(Duration::from_secs(10)))?;
            driver.write_all(b"GET /shutdown HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")?;
            driver.read_exact(&mut [0])
        });
    }
}
