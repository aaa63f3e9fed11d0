//! A keywell of the run's own, on a scratch store.

use std::{env, fs, path::PathBuf, process::Stdio, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use hyper::Uri;
use tempfile::TempDir;

use crate::Options;

const POLL: Duration = Duration::from_millis(20);
const MAX_POLLS: u32 = 3000;

pub struct LocalServer {
    pub http: Uri,
    pub grpc: Uri,
    pub registration: PathBuf,
    _process: Process,
    // Last, so that the process is gone before its files are.
    pub folder: TempDir,
}

struct Process(std::process::Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

impl LocalServer {
    pub async fn start(options: &Options) -> Result<Self> {
        ensure!(!options.resume, "--resume needs the URL of the keywell that was loaded");
        // Not /tmp, which is often in memory, where fsync is free.
        let parent = env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
        let folder = TempDir::with_prefix_in("keywell-loadtest.", parent)
            .context("can't make a scratch folder: set TMPDIR")?;
        let [registration, out, log] =
            ["registration.yaml", "out", "log"].map(|name| folder.path().join(name));
        fs::write(&registration, registration_text())?;
        let beside = env::current_exe().ok().map(|path| path.with_file_name("keywell"));
        let program = options.keywell.clone().or(beside.filter(|path| path.exists()));
        let mut command = std::process::Command::new(program.unwrap_or_else(|| "keywell".into()));
        command.arg("serve").arg("--data-dir").arg(folder.path());
        command.arg("--registration").arg(&registration).args(flags(options));
        // Inherited settings could point it at a real cluster.
        command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path)));
        command
            .stdin(Stdio::null())
            .stdout(fs::File::create(&out)?)
            .stderr(fs::File::create(&log)?);
        let child = command.spawn().context("can't start keywell: set --keywell, or give a URL")?;
        let mut process = Process(child);
        for _ in 0..MAX_POLLS {
            let printed = fs::read_to_string(&out)?;
            // An unfinished line may hold half a port.
            let lines = printed.rsplit_once('\n').unwrap_or_default().0;
            let url = |label| lines.lines().find_map(|line| line.trim().strip_prefix(label));
            if let (Some(http), Some(grpc)) = (url("HTTP"), url("gRPC")) {
                let (http, grpc) = (http.trim().parse()?, grpc.trim().parse()?);
                return Ok(Self { http, grpc, registration, _process: process, folder });
            }
            if process.0.try_wait()?.is_some() {
                break;
            }
            tokio::time::sleep(POLL).await;
        }
        bail!("keywell did not start: {}", fs::read_to_string(log)?.trim())
    }
}

fn flags(options: &Options) -> Vec<String> {
    let mut flags =
        Vec::from(["http", "grpc", "admin"].map(|it| format!("--{it}-listen=127.0.0.1:0")));
    flags.extend([
        "--max-keys-per-device=5000".into(),
        format!("--verify-signatures={}", !options.random_signatures),
    ]);
    flags
        .extend((options.scenario == crate::Scenario::Cold).then(|| "--cache-bytes=256MiB".into()));
    flags.extend(options.bridge_listen.map(|address| format!("--bridge-url=http://{address}")));
    flags
}

fn registration_text() -> String {
    let [as_token, hs_token] = rand::random::<[u128; 2]>();
    format!(
        "{{as_token: a{as_token}, hs_token: h{hs_token}, sender_localpart: bot, \
         namespaces: {{users: [{{regex: '@', exclusive: true}}]}}}}"
    )
}
