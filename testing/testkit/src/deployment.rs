//! One registration and one store, which replicas share and restarts keep.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Cluster, Exit, Keyspace, Process, Server, free_port};

/// The bridge's token in a [`Deployment`]'s registration.
pub const AS_TOKEN: &str = "token-of-the-test-bridge";
/// The homeserver's.
pub const HS_TOKEN: &str = "token-of-the-test-homeserver";
/// The flags that let servers run side by side.
pub const FREE_PORTS: [&str; 3] =
    ["--http-listen=127.0.0.1:0", "--grpc-listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"];

/// Its registration, in its directory.
pub const REGISTRATION_FILE: &str = "test-registration.yaml";

/// A kind of store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// A data directory.
    Embedded,
    /// A keyspace in the [`crate::Cluster`].
    Cluster,
}

/// Its files and its keyspace last until every clone and every [`Server`] of it is dropped.
#[derive(Clone)]
pub struct Deployment {
    binary: PathBuf,
    scratch: Arc<TempDir>,
    keyspace: Option<Arc<Keyspace>>,
    /// For HTTP, gRPC and admin. 0 lets each server pick its own.
    ports: [u16; 3],
}

impl Deployment {
    /// An empty store, ready to serve the users `@_bridge_.*:localhost`.
    pub async fn new(binary: impl AsRef<Path>, backend: Backend) -> Self {
        let mut deployment = Self::without_schema(binary, Backend::Embedded);
        if backend == Backend::Cluster {
            deployment.keyspace = Some(Arc::new(Keyspace::empty().await));
            Process::run(&mut deployment.migrate_command()).await.assert_success();
        }
        deployment
    }

    /// The same on one HTTP port, which its registration names, so that a homeserver can call it.
    /// The registration asks for to-device messages and counts.
    pub async fn for_homeserver(binary: impl AsRef<Path>, backend: Backend) -> Self {
        let deployment = Self { ports: [free_port(), 0, 0], ..Self::new(binary, backend).await };
        deployment.set_registration_field("url", deployment.url());
        deployment.set_registration_field("org.matrix.msc3202", true);
        deployment.set_registration_field("receive_ephemeral", true);
        deployment.set_registration_field("rate_limited", false);
        deployment
    }

    /// An empty store, before `keywell migrate`.
    pub fn without_schema(binary: impl AsRef<Path>, backend: Backend) -> Self {
        let deployment = Self {
            binary: binary.as_ref().into(),
            scratch: Arc::new(TempDir::new().unwrap()),
            keyspace: (backend == Backend::Cluster).then(|| Arc::new(Keyspace::reserve())),
            ports: [0; 3],
        };
        let registration = json!({
            "id": "test-bridge",
            "url": null,
            "as_token": AS_TOKEN,
            "hs_token": HS_TOKEN,
            "sender_localpart": "_bridge_bot",
        });
        deployment.write("master-key", crate::MASTER_KEY);
        // JSON is YAML.
        deployment.write(REGISTRATION_FILE, registration.to_string());
        deployment.set_user_namespaces(&[("@_bridge_.*:localhost", true)]);
        deployment
    }

    /// A new keyspace in a cluster of the test's own, before `keywell migrate`.
    pub fn on_cluster(binary: impl AsRef<Path>, cluster: Cluster) -> Self {
        let keyspace = Some(Arc::new(Keyspace::reserve_in(cluster)));
        Self { keyspace, ..Self::without_schema(binary, Backend::Embedded) }
    }

    /// Rewrites the registration with these `(regex, exclusive)` pairs, for servers yet to start.
    pub fn set_user_namespaces(&self, namespaces: &[(&str, bool)]) {
        let entry = |(regex, exclusive): &(_, _)| json!({"regex": regex, "exclusive": exclusive});
        let users = Vec::from_iter(namespaces.iter().map(entry));
        self.set_registration_field("namespaces", json!({"users": users}));
    }

    /// The same for any one field.
    pub fn set_registration_field(&self, name: &str, value: impl Into<Value>) {
        let text = fs::read(self.dir().join(REGISTRATION_FILE)).unwrap();
        let mut registration: Value = serde_json::from_slice(&text).unwrap();
        registration[name] = value.into();
        self.write(REGISTRATION_FILE, format!("{registration:#}"));
    }

    /// The same store, for a replica whose ports survive a restart.
    pub fn on_fixed_ports(&self) -> Self {
        Self { ports: [(); 3].map(|()| free_port()), ..self.clone() }
    }

    /// The same store and files, for another build of keywell.
    pub fn with_binary(&self, binary: impl AsRef<Path>) -> Self {
        Self { binary: binary.as_ref().into(), ..self.clone() }
    }

    /// Where its server listens, or will.
    pub fn url(&self) -> String {
        assert_ne!(self.ports[0], 0, "only Deployment::for_homeserver has a fixed port");
        format!("http://127.0.0.1:{}", self.ports[0])
    }

    /// The working directory of its commands.
    pub fn dir(&self) -> &Path {
        self.scratch.path()
    }

    /// Writes a file there, in one step, since a replica may be watching it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let draft = self.dir().join(format!("{name}.draft"));
        fs::write(&draft, content).unwrap();
        fs::rename(draft, self.dir().join(name)).unwrap();
    }

    /// Panics on the embedded store.
    pub fn keyspace(&self) -> &Keyspace {
        self.keyspace.as_ref().expect("only a cluster has keyspaces")
    }

    /// `keywell <subcommand>` with no flags, and none of the developer's own settings.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg(subcommand).current_dir(self.dir()).env_remove("RUST_LOG");
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"KEYWELL_") {
                command.env_remove(name);
            }
        }
        if subcommand == "doctor" {
            // It would notice a keywell of someone else's on the default port.
            command.env("KEYWELL_HTTP_LISTEN", "127.0.0.1:0");
        }
        if self.keyspace.is_some() {
            // The tests' Cassandra syncs every write, and this takes them through checkpoints.
            command.env("KEYWELL_SCYLLA_SYNC_PERIOD", "500ms");
        }
        command
    }

    /// `keywell migrate` for its keyspace.
    pub fn migrate_command(&self) -> Command {
        let (mut command, keyspace) = (self.command("migrate"), self.keyspace());
        keyspace.add_flags(&mut command, self.dir());
        command.arg(format!("--replication-factor={}", keyspace.cluster.replication_factor));
        command
    }

    /// `keywell serve` on its store and registration, and on free ports unless one is fixed.
    pub fn serve_command(&self, flags: &[&str]) -> Command {
        let mut command = self.serve_command_without_store(flags);
        if let Some(keyspace) = &self.keyspace {
            keyspace.add_flags(&mut command, self.dir());
        }
        command
    }

    /// The same, for a test that names the cluster itself.
    pub fn serve_command_without_store(&self, flags: &[&str]) -> Command {
        let mut command = self.command("serve");
        let listeners = ["http", "grpc", "admin"].iter().zip(self.ports);
        command.args(listeners.map(|(name, port)| format!("--{name}-listen=127.0.0.1:{port}")));
        command.args(["--registration", REGISTRATION_FILE]).args(flags);
        command
    }

    /// Runs a command that takes no registration, such as `confirm repaired`, on its store.
    pub async fn run_on_store(&self, arguments: &[&str]) -> Exit {
        let mut command = self.command(arguments[0]);
        command.args(&arguments[1..]);
        if let Some(keyspace) = &self.keyspace {
            keyspace.add_flags(&mut command, self.dir());
        }
        Process::run(&mut command).await
    }

    /// Runs an operator's command, such as `transactions list`, on its store.
    pub async fn operate(&self, arguments: &[&str]) -> Exit {
        self.run_on_store(&[arguments, &["--registration", REGISTRATION_FILE]].concat()).await
    }

    /// The same with `--json`, for a command that must succeed.
    pub async fn report(&self, arguments: &[&str]) -> Value {
        let exit = self.operate(&[arguments, &["--json"]].concat()).await;
        exit.assert_success();
        serde_json::from_str(&exit.stdout).unwrap()
    }

    /// Runs `keywell serve`, for a test that expects it to exit.
    pub async fn refused_start(&self, flags: &[&str]) -> Exit {
        let started = Server::try_start(self, self.serve_command(flags)).await;
        started.err().expect("keywell served, where it should have refused")
    }

    /// Runs a line of `sh` in its directory.
    pub async fn shell(&self, line: &str) {
        let mut command = Command::new("sh");
        Process::run(command.args(["-c", line]).current_dir(self.dir())).await.assert_success();
    }

    /// Starts a replica, and waits until it is ready. The embedded store allows one at a time.
    pub async fn serve(&self, flags: &[&str]) -> Server {
        Server::start(self, self.serve_command(flags)).await
    }
}
