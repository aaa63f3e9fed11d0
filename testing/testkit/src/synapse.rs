//! A real Synapse on loopback, with SQLite and the server name `localhost`.

use std::process::Command;

use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    AS_TOKEN, Client, Deployment, Device, Http, Process, REGISTRATION_FILE, Reply, Signal,
    eventually, free_port, required_variable,
};

/// Of every user that [`Synapse::register`] makes.
pub const PASSWORD: &str = "password-of-a-test-user";

const CONFIG_FILE: &str = "homeserver.yaml";
const READ_NUMBER: &str = "import sqlite3, sys
print(sqlite3.connect('synapse.db', timeout=60).execute(sys.argv[1], sys.argv[2:]).fetchone()[0])";

/// A homeserver that has a [`Deployment`]'s registration. It takes seconds to start.
pub struct Synapse {
    /// Its client API. The port survives restarts.
    pub http: Http,
    /// Its `homeserver.yaml`. A change counts from the next restart.
    pub config: Value,
    /// Its log.
    pub process: Process,
    // Last, so that the process dies before its files are removed.
    deployment: Deployment,
    dir: TempDir,
}

impl Synapse {
    /// Starts with claims and key queries delegated. See [`Deployment::for_homeserver`].
    pub async fn start(deployment: &Deployment) -> Self {
        Self::start_with(deployment, TempDir::new().unwrap(), None).await
    }

    /// One of the servers on `ports`, which federate with each other and with nobody else. Its
    /// name is `127.0.0.1:<own_port>`.
    pub async fn federating(deployment: &Deployment, own_port: u16, ports: &[u16]) -> Self {
        let dir = TempDir::new().unwrap();
        let arguments =
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout tls.key -out tls.crt";
        let mut openssl = Command::new("openssl");
        Process::run(openssl.args(arguments.split(' ')).current_dir(dir.path()))
            .await
            .assert_success();
        Self::start_with(deployment, dir, Some((own_port, ports))).await
    }

    async fn start_with(
        deployment: &Deployment,
        dir: TempDir,
        federation: Option<(u16, &[u16])>,
    ) -> Self {
        let port = free_port();
        let mut config: Value = serde_json::from_str(include_str!("../synapse.json")).unwrap();
        config["app_service_config_files"] = json!([deployment.dir().join(REGISTRATION_FILE)]);
        config["listeners"] = json!([{
            "type": "http",
            "port": port,
            "bind_addresses": ["127.0.0.1"],
            "resources": [{"names": ["client", "media"]}],
        }]);
        if let Some((own_port, ports)) = federation {
            federate(&mut config, own_port, ports);
        }
        let (http, process) =
            (Http::new(&format!("http://127.0.0.1:{port}")), spawn(&dir, &config));
        let mut synapse = Self { http, config, process, deployment: deployment.clone(), dir };
        synapse.await_ready().await;
        synapse
    }

    /// Restarts on the same database, with [`Self::config`] and the registration as they now are.
    pub async fn restart(&mut self) {
        self.process.stop(Signal::SIGTERM).await;
        self.process = spawn(&self.dir, &self.config);
        self.await_ready().await;
    }

    /// Changes the registration's `url`, as an operator does to put keywell in or take it out.
    pub async fn restart_with_url(&mut self, url: &str) {
        self.deployment.set_registration_field("url", url);
        self.restart().await;
    }

    /// The flag that points keywell here.
    pub fn flag(&self) -> String {
        format!("--homeserver-url={}", self.http.url)
    }

    /// A new ordinary user, logged in on the device `PHONE`.
    pub async fn register(&self, localpart: &str) -> Client {
        let body = json!({
            "username": localpart,
            "password": PASSWORD,
            "device_id": "PHONE",
            "auth": {"type": "m.login.dummy"},
        });
        let request = self.http.post("/_matrix/client/v3/register", body);
        Client::logged_in(&self.http, &Reply::to(request).await.ok())
    }

    /// Creates a device, and its user in the bridge's namespace if that is new. Returns a client
    /// that speaks for it with the `as_token`.
    pub async fn register_ghost(&self, device: &Device) -> Client {
        self.ensure_ghost(&device.user_id).await;
        let client = Client::masquerading(&self.http, device);
        let user = Client { device_id: None, ..client.clone() };
        let reply = user.call(Method::PUT, &format!("devices/{}", device.device_id), "{}").await;
        assert!(matches!(reply.status, 200 | 201), "{reply:?}");
        client
    }

    /// The same through an appservice login, so that the client has a token of its own.
    pub async fn log_in_ghost(&self, device: &Device) -> Client {
        self.ensure_ghost(&device.user_id).await;
        let body = json!({
            "type": "m.login.application_service",
            "identifier": {"type": "m.id.user", "user": device.user_id},
            "device_id": device.device_id,
        });
        Client::logged_in(&self.http, &self.as_bridge("login", body).await.ok())
    }

    /// The rows of its own table of one-time keys.
    pub async fn one_time_key_rows(&self) -> u64 {
        self.one_time_key_rows_of("%").await
    }

    /// The same for the users that match an SQL `LIKE` pattern, such as one user's ID.
    pub async fn one_time_key_rows_of(&self, users: &str) -> u64 {
        self.read_number(&[
            "SELECT count(*) FROM e2e_one_time_keys_json WHERE user_id LIKE ?",
            users,
        ])
        .await
    }

    /// Waits until no transaction has failed, or still may. Until then it can drop to-device messages.
    pub async fn await_recovery(&self) {
        let troubles = "SELECT (SELECT count(*) FROM application_services_txns)
            + (SELECT count(*) FROM application_services_state WHERE state = 'down')";
        let has_recovered = async || (self.read_number(&[troubles]).await == 0).then_some(());
        eventually("Synapse to end its backoff", has_recovered).await;
    }

    /// Runs a query, given with its parameters, on its database.
    async fn read_number(&self, query: &[&str]) -> u64 {
        let exit = Process::run(python(&self.dir).args(["-c", READ_NUMBER]).args(query)).await;
        exit.assert_success();
        exit.stdout.trim().parse().unwrap()
    }

    /// Registers a user in the bridge's namespace, if that is new.
    pub async fn ensure_ghost(&self, user_id: &str) {
        let localpart = user_id[1..].split(':').next();
        let kind = "m.login.application_service";
        let body = json!({"type": kind, "username": localpart, "inhibit_login": true});
        let reply = self.as_bridge("register", body).await;
        if reply.status != 200 {
            reply.assert_error(400, "M_USER_IN_USE");
        }
    }

    async fn as_bridge(&self, route: &str, body: Value) -> Reply {
        let request = self.http.post(&format!("/_matrix/client/v3/{route}"), body);
        Reply::to(request.bearer_auth(AS_TOKEN)).await
    }

    async fn await_ready(&mut self) {
        eventually("Synapse to listen", async || {
            assert!(self.process.is_running(), "Synapse exited instead of serving");
            self.http.get("/_matrix/client/versions").send().await.ok()
        })
        .await;
    }
}

fn federate(config: &mut Value, own_port: u16, ports: &[u16]) {
    let name = |port: &u16| format!("127.0.0.1:{port}");
    config["server_name"] = name(&own_port).into();
    config["federation_domain_whitelist"] = ports.iter().map(name).collect();
    // Its allow list misses names that are addresses. The names above keep it on loopback.
    config["ip_range_blacklist"] = json!([]);
    config["federation_verify_certificates"] = false.into();
    config["tls_certificate_path"] = "tls.crt".into();
    config["tls_private_key_path"] = "tls.key".into();
    config["listeners"].as_array_mut().unwrap().push(json!({
        "type": "http",
        "tls": true,
        "port": own_port,
        "bind_addresses": ["127.0.0.1"],
        "resources": [{"names": ["federation"]}],
    }));
}

fn spawn(dir: &TempDir, config: &Value) -> Process {
    // JSON is YAML.
    std::fs::write(dir.path().join(CONFIG_FILE), config.to_string()).unwrap();
    Process::spawn(python(dir).args(["-m", "synapse.app.homeserver", "-c", CONFIG_FILE]))
}

fn python(dir: &TempDir) -> Command {
    let mut command = Command::new(required_variable("KEYWELL_TEST_SYNAPSE_PYTHON"));
    // Synapse would send its calls to keywell through the developer's HTTP proxy.
    command.current_dir(dir.path()).env("no_proxy", "*").env("NO_PROXY", "*");
    command
}
