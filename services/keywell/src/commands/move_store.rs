//! `keywell migrate --from-data-dir`.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, bail, ensure};
use keywell_keys::guards::move_marks::Arrival;
use keywell_store::{
    Store, Throttle, Upkeep,
    embedded::EmbeddedStore,
    scylla::{SchemaStage, ScyllaConfig, ScyllaDatabase, schema_stage},
    sharded::{Database, Role, ShardedSettings, ShardedStore},
};

use crate::{
    missing_store,
    moving::{Move, MoveState, holding},
    progress::Bar,
    settings::{connect_keyspace, keyspace_name, refuse_beside_replicas},
};

/// Each record is read once.
const SOURCE_CACHE_BYTES: usize = 64 << 20;

/// A move that nothing rules out, and that has changed nothing yet.
pub struct CheckedMove {
    source: Arc<dyn Store>,
    source_name: String,
    data_dir: PathBuf,
    state: MoveState,
    _lock: File,
}

impl CheckedMove {
    pub async fn new(data_dir: &Path, config: &ScyllaConfig) -> anyhow::Result<Self> {
        let (source, lock) = open_source(data_dir)?;
        let source_name = format!("the embedded store in {}", data_dir.canonicalize()?.display());
        source.scrub().await.with_context(|| format!("can't read all of {source_name}"))?;
        let source: Arc<dyn Store> = Arc::new(source);
        keywell_delivery::convert_queues(&source).await?;
        let state = check(&*source, config)
            .await
            .with_context(|| format!("can't move {source_name} to {}", keyspace_name(config)))?;
        Ok(Self { source, source_name, data_dir: data_dir.into(), state, _lock: lock })
    }

    /// The keyspace must have its schema by now.
    pub async fn run(self, config: &ScyllaConfig, settings: ShardedSettings) -> anyhow::Result<()> {
        let (source_name, target_name) = (&self.source_name, keyspace_name(config));
        if self.state == MoveState::Finished {
            println!("The move from {source_name} has already finished. Nothing was copied.");
            return Ok(());
        }
        // Only a replica checkpoints, without which the logs would fill.
        let settings = ShardedSettings { role: Role::Replica, ..settings };
        let target = connect_keyspace(config, settings).await?;
        if self.state == MoveState::New {
            // Whatever the database refuses shows now, while the source can still serve.
            target.settle_here().await?;
        }
        let begun = Move::begin((&*self.source, source_name), (&target, &target_name)).await?;
        missing_store::note_move(&self.data_dir, &target_name)?;
        match self.state {
            MoveState::New => println!("Retired {source_name}. It will never serve again."),
            _ => println!("Resuming the move from {source_name}."),
        }
        let (restore_epoch, bar) = (begun.restore_epoch, Bar::new()?);
        let moved = begun.finish(move |so_far, fraction| show(&bar, so_far, fraction)).await;
        target.close().await;
        self.source.close().await;
        let Arrival { devices, one_time_keys, damaged, .. } =
            moved.context("the move stopped, and the same command resumes it")?;
        println!("Moved {devices} devices with {one_time_keys} one-time keys to {target_name}.");
        if damaged > 0 {
            println!("Left the keys of {damaged} damaged devices behind. The log names them.");
        }
        match restore_epoch {
            0 => println!("Start keywell with these --scylla flags."),
            _ => println!(
                "Start keywell with these --scylla flags and --restore-epoch {restore_epoch}."
            ),
        }
        Ok(())
    }
}

/// As a bar on a terminal, and otherwise in the log.
fn show(bar: &Bar, &Arrival { devices, one_time_keys, .. }: &Arrival, fraction: f64) {
    static THROTTLE: Throttle = Throttle::new(1, 10);
    bar.show(fraction, format!("{devices} devices, {one_time_keys} keys"));
    if bar.0.is_hidden() && THROTTLE.allows() {
        tracing::info!(devices, one_time_keys, percent = (fraction * 100.0) as u8, "copying");
    }
}

/// The lock keeps `serve` and `restore` out of the folder.
fn open_source(data_dir: &Path) -> anyhow::Result<(EmbeddedStore, File)> {
    let (folder, shown) = (data_dir.join("store"), data_dir.display());
    let lock =
        File::open(data_dir).with_context(|| format!("can't read {shown} (--from-data-dir)"))?;
    ensure!(
        folder.join("journal").exists(),
        "{shown} has no store: set --from-data-dir to the --data-dir of `keywell serve`"
    );
    ensure!(
        !matches!(lock.try_lock(), Err(TryLockError::WouldBlock))
            && !EmbeddedStore::is_open_elsewhere(&folder),
        "another keywell is using {shown} (--from-data-dir): stop it first"
    );
    let store = tokio::task::block_in_place(|| EmbeddedStore::open(&folder, SOURCE_CACHE_BYTES))?;
    Ok((store, lock))
}

async fn check(source: &dyn Store, config: &ScyllaConfig) -> anyhow::Result<MoveState> {
    match schema_stage(&config.session().await?, &config.keyspace).await? {
        SchemaStage::Empty => return Move::check(source, None).await,
        SchemaStage::Older(_) => {
            bail!("an earlier release may still serve the keyspace: choose a new --scylla-keyspace")
        }
        SchemaStage::Current | SchemaStage::Newer(_) => {}
    }
    let database = Arc::new(ScyllaDatabase::connect(config).await?);
    let target = ShardedStore::new(database.clone(), ShardedSettings::DEFAULT, None);
    let state = Move::check(source, Some(&target)).await?;
    if state == MoveState::New {
        if let Some(suspicion) = target.copy_suspicion().await? {
            bail!("the keyspace is not new, since {suspicion}: choose a new --scylla-keyspace");
        }
        refuse_beside_replicas(&target).await?;
        // Starting would make the logs, and so fix their number.
        let has_logs = target.has_logs().await?;
        if has_logs {
            target.start(0).await?;
        } else if has_rows(&*database).await? {
            bail!(holding("devices"));
        }
        Move::check_unused(&target, has_logs).await?;
    }
    Ok(state)
}

/// As after a snapshot without logs was loaded into a new keyspace.
async fn has_rows(database: &dyn Database) -> anyhow::Result<bool> {
    let mut from = Some(i64::MIN);
    while let Some(token) = from {
        let page = database.scan_rows(token, 2).await?;
        if !page.rows.is_empty() {
            return Ok(true);
        }
        from = page.next;
    }
    Ok(false)
}
