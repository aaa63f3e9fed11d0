//! The PostgreSQL peer: a server on loopback with a row for each key, driven by pgbench.

use std::{
    env, fs,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use keywell_testkit::{Process, Signal, free_port};
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use super::{
    Figures, KEYS_PER_DEVICE, machine,
    programs::{output, shell, until},
};

/// Device numbers start here, so that all IDs are as long as keywell-loadtest's.
const FIRST_DEVICE: u32 = 10_000_000;
const CLIENTS: u32 = 16;
const SETTINGS: [&str; 8] = [
    "listen_addresses=127.0.0.1",
    "unix_socket_directories=",
    "max_connections=26",
    "fsync=on",
    "synchronous_commit=on",
    // The peer at its best: no checkpoint or vacuum during a run, and no statement planned twice.
    "autovacuum=off",
    "max_wal_size=8GB",
    "plan_cache_mode=force_generic_plan",
];

pub struct Postgres {
    pub bin: PathBuf,
    pub port: u16,
    pub password: String,
    database: &'static str,
    server: Process,
    /// For scripts, and for the data unless that has a folder of its own.
    scratch: TempDir,
}

/// What a run of pgbench did.
pub struct Turn {
    pub keys: f64,
    /// Of the devices that were asked.
    pub hit_share: f64,
    keys_per_second: f64,
    p99_ms: f64,
}

impl Turn {
    /// Under the names that a phase's figures have.
    pub fn add_to(&self, figures: &mut Figures, name: &str) {
        figures.add(name, self.keys_per_second);
        figures.add(&format!("{name}-p99"), self.p99_ms);
    }
}

impl Postgres {
    /// With no fewer buffers than keywell's cache, whose default ends there.
    pub async fn start() -> Result<Self> {
        let scratch = TempDir::new()?;
        let folder = scratch.path().to_owned();
        Self::launch(scratch, &folder, "2GB").await
    }

    /// On the data that `folder` has, if any.
    pub async fn start_in(folder: &Path, buffers: &str) -> Result<Self> {
        Self::launch(TempDir::new()?, folder, buffers).await
    }

    async fn launch(scratch: TempDir, folder: &Path, buffers: &str) -> Result<Self> {
        let (bin, data, password_file) =
            (find().await?, folder.join("data"), folder.join("password"));
        if !data.exists() {
            fs::set_permissions(folder, fs::Permissions::from_mode(0o700))?;
            fs::write(&password_file, rand::random::<u128>().to_string())?;
            let mut initdb = as_owner(&bin.join("initdb"), &[folder, &password_file])?;
            initdb.args(
                "--username bench --auth scram-sha-256 --locale C --encoding UTF8".split(' '),
            );
            output(initdb.arg("--pgdata").arg(&data).arg("--pwfile").arg(&password_file)).await?;
        }
        let (port, password) = (free_port(), fs::read_to_string(password_file)?);
        let mut command = as_owner(&bin.join("postgres"), &[])?;
        command.arg("-D").arg(data).args([
            "-p",
            &port.to_string(),
            &format!("--shared_buffers={buffers}"),
        ]);
        let mut server = Process::spawn(command.args(SETTINGS.map(|it| format!("--{it}"))));
        until("PostgreSQL", async || {
            ensure!(server.is_running(), "PostgreSQL did not start: {}", server.stderr());
            Ok(server.stderr().contains("ready to accept connections"))
        })
        .await?;
        Ok(Self { bin, port, password, database: "postgres", server, scratch })
    }

    /// A command whose clients of PostgreSQL find this server.
    pub fn client(&self, program: impl AsRef<Path>) -> Command {
        let mut command = without_inherited_settings(program.as_ref());
        command.envs([("PGHOST", "127.0.0.1"), ("PGUSER", "bench"), ("PGDATABASE", self.database)]);
        command.env("PGPORT", self.port.to_string()).env("PGPASSWORD", &self.password);
        command
    }

    pub async fn sql(&self, script: &str) -> Result<String> {
        let file = self.scratch.path().join("script.sql");
        fs::write(&file, script)?;
        let mut psql = self.client(self.bin.join("psql"));
        psql.args("--no-psqlrc --quiet --tuples-only --no-align --set ON_ERROR_STOP=1".split(' '));
        output(psql.arg("--file").arg(file)).await
    }

    pub async fn load(&self, devices: u32) -> Result<()> {
        self.load_in_order_of(devices, "device").await
    }

    /// `order` is an expression of `device`, its number.
    pub async fn load_in_order_of(&self, devices: u32, order: &str) -> Result<()> {
        let sizes = format!(
            "\\set first {FIRST_DEVICE}\n\\set devices {devices}\n\\set keys {KEYS_PER_DEVICE}"
        );
        self.sql(&format!("{sizes}\n\\set order '{order}'\n{}", include_str!("postgres-load.sql")))
            .await
            .map(drop)
    }

    /// Points the clients at a new copy of what was loaded. Made through the buffers, it starts warm.
    pub async fn use_copy(&mut self) -> Result<()> {
        self.database = "template1";
        self.sql("CREATE DATABASE copy TEMPLATE postgres; CHECKPOINT").await?;
        self.database = "copy";
        Ok(())
    }

    pub async fn drop_copy(&mut self) -> Result<()> {
        self.database = "template1";
        self.sql("DROP DATABASE copy; CHECKPOINT").await.map(drop)
    }

    /// Asks random devices for so many keys in all, and adds the figures as a phase's.
    pub async fn claim(
        &self,
        devices: u32,
        batch: u32,
        keys: u32,
        (figures, name): (&mut Figures, &str),
    ) -> Result<()> {
        let each = keys.div_ceil(batch * CLIENTS);
        self.pgbench(devices, batch, &format!("--transactions={each}"))
            .await?
            .add_to(figures, name);
        Ok(())
    }

    /// `limit` is the flag that ends it.
    pub async fn pgbench(&self, devices: u32, batch: u32, limit: &str) -> Result<Turn> {
        let (script, logs) = (self.scratch.path().join("claim.sql"), TempDir::new()?);
        fs::write(&script, claim_script(devices, batch))?;
        let before = self.deleted_rows().await?;
        let mut pgbench = self.client(self.bin.join("pgbench"));
        pgbench.args("--no-vacuum --protocol prepared --log".split(' ')).arg(limit);
        // So that no run picks the devices of the last one again.
        pgbench.arg("--random-seed=rand");
        pgbench.args([format!("--client={CLIENTS}"), format!("--jobs={}", machine::cores())]);
        let printed = output(pgbench.arg("--file").arg(script).current_dir(&logs)).await?;
        let rate = printed.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
        let requests_a_second: f64 = rate.context("pgbench printed no rate")?.parse()?;
        let mut micros = Vec::new();
        for log in fs::read_dir(&logs)? {
            for line in fs::read_to_string(log?.path())?.lines() {
                micros.push(
                    line.split(' ').nth(2).context("pgbench logged no time")?.parse::<u32>()?,
                );
            }
        }
        micros.sort_unstable();
        let p99 = micros.get(micros.len() * 99 / 100).context("pgbench logged no request")?;
        // A random pick can repeat or be empty, so only the rows that are gone count.
        let keys = (self.deleted_rows().await? - before) as f64;
        let keys_a_request = keys / micros.len() as f64;
        Ok(Turn {
            keys,
            hit_share: keys_a_request / f64::from(batch),
            keys_per_second: keys_a_request * requests_a_second,
            p99_ms: f64::from(*p99) / 1000.0,
        })
    }

    /// From the statistics, since a count would read the whole table.
    async fn deleted_rows(&self) -> Result<u64> {
        // A backend hands in its last statistics before it leaves this list.
        let others = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'";
        until("pgbench's backends to end", async || Ok(self.sql(others).await? == "0")).await?;
        let deleted = "SELECT n_tup_del FROM pg_stat_user_tables WHERE relname = 'stored_keys'";
        Ok(self.sql(deleted).await?.parse()?)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this also ends its children and frees its shared memory.
        if self.server.is_running() {
            self.server.signal(Signal::SIGQUIT);
        }
        for _ in 0..200 {
            if self.server.is_running() {
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
        }
    }
}

/// A pgbench script that takes the oldest key of random devices.
fn claim_script(devices: u32, batch: u32) -> String {
    let last = FIRST_DEVICE + devices - 1;
    let picks =
        (0..batch).map(|slot| format!("\\set device{slot} random({FIRST_DEVICE}, {last})\n"));
    let asked = Vec::from_iter((0..batch).map(|slot| format!("(:device{slot})"))).join(", ");
    String::from_iter(picks) + &include_str!("postgres-claim.sql").replace("ASKED", &asked)
}

async fn find() -> Result<PathBuf> {
    let line = "pg_config --bindir || true; printf '%s\\n' /usr/lib/postgresql/*/bin | sort -rV";
    let is_whole = |bin: &PathBuf| {
        ["initdb", "postgres", "psql", "pgbench"].iter().all(|it| bin.join(it).exists())
    };
    let found = shell(line, &[]).await?.lines().map(PathBuf::from).find(is_whole);
    found.context(
        "found no PostgreSQL server with pgbench: install one, or put its pg_config on PATH",
    )
}

/// A server program. It refuses to run as root, and then `files` go to the user that it runs as.
fn as_owner(program: &Path, files: &[&Path]) -> Result<Command> {
    let mut command = without_inherited_settings(program);
    command.current_dir("/");
    if Uid::effective().is_root() {
        let user = User::from_name("nobody")?.context("there is no user `nobody`")?;
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        files.iter().try_for_each(|file| chown(file, Some(user.uid.as_raw()), None))?;
    }
    Ok(command)
}

/// They could point a client at a real database.
fn without_inherited_settings(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG")) {
        command.env_remove(name);
    }
    command.env("LC_ALL", "C");
    command
}
