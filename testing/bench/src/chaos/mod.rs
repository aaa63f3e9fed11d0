//! `scripts/chaos`: load on three replicas and three nodes, one fault after another, and then the
//! check of the recorded history.

mod faults;
mod network;

use std::{
    env, fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use keywell_testkit::{Exit, Process};
use nix::unistd::Uid;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use self::faults::{Fault, QUICK_MIX, System, USUAL_MIX};
use crate::{
    rig::{Bench, programs, variable},
    supervisor,
};

/// Few devices and many callers, so that replicas race, and each write carries several claims.
const LOAD: &str = "steady --devices 24 --keys-per-device 400 --in-flight 192 --tolerate-errors \
                    --bridge-timeout 120 --transactions --disrupt";

struct Plan {
    least_faults: usize,
    seconds: u32,
    /// The last stretch is calm, so that writes in doubt are settled before the final count.
    calm_seconds: u32,
    seed: u32,
}

impl Plan {
    fn new(bench: &Bench, arguments: &[&str]) -> Result<Self> {
        let calm_seconds = bench.size(50);
        let (least_faults, usual_seconds, rest) = match arguments {
            ["--faults", rest @ ..] => {
                let count = rest.first().and_then(|it| it.parse().ok());
                let count: u32 = count
                    .filter(|it| (1..100_000).contains(it))
                    .context("--faults needs a number from 1 to 99999")?;
                (count as usize, calm_seconds + count.max(32) * 11 / 2, &rest[1..])
            }
            rest => (0, bench.size(600), rest),
        };
        let seconds = match rest {
            [] => usual_seconds,
            [seconds] => seconds.parse().context("SECONDS must be a whole number")?,
            _ => bail!("too many arguments; see --help"),
        };
        ensure!(seconds >= bench.size(120), "SECONDS must be {} or more", bench.size(120));
        let seed = variable("SEED")?.unwrap_or_else(|| rand::random::<u16>().into());
        Ok(Self { least_faults, seconds, calm_seconds, seed })
    }
}

pub async fn supervise(arguments: &[&str]) -> Result<()> {
    let plan = Plan::new(&Bench::from_environment()?, arguments)?;
    // Nothing can be fetched from inside the namespaces.
    programs::require("ip", "iproute2").await?;
    programs::shell("source scripts/lib/cassandra.sh; cassandra_fetch", &[]).await?;
    let mut work = tokio::process::Command::new("unshare");
    work.args((!Uid::effective().is_root()).then_some("--map-root-user"));
    work.args(["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    work.arg(env::current_exe()?).arg("supervised-chaos").args(arguments);
    let scratch = supervisor::scratch("keywell-chaos.")?;
    let limit = Duration::from_secs(u64::from(plan.seconds) + 600);
    let Err(error) = supervisor::run(&mut work, scratch.path(), limit).await else { return Ok(()) };
    let kept = scratch.keep();
    programs::shell("rm -rf \"$1\"/cassandra/*/{data,commitlog}", &[kept.as_ref()]).await?;
    bail!("{error}; the history and the logs are in {}", kept.display())
}

pub async fn run(arguments: &[&str]) -> Result<()> {
    let bench = Bench::from_environment()?;
    let plan = Plan::new(&bench, arguments)?;
    println!("Seed {}", plan.seed);
    let mut system = System::start(&bench).await?;
    let work = format!("{LOAD} --seed {} --duration {}", plan.seed, plan.seconds);
    let mut command =
        system.replicas[0].store.load_command(&Vec::from_iter(&system.replicas), &work)?;
    let mut load = Process::spawn(command.arg("--history").arg(env::temp_dir().join("history")));
    programs::until("the claims to begin", async || {
        ensure!(load.is_running(), "the load generator ended: {}", load.stderr());
        Ok(load.stderr().contains("claiming"))
    })
    .await?;
    system.measure_service("calm").await?;
    let faults = inflict_all(&mut system, &plan).await?;
    let exit = programs::exit_of(&mut load).await?;
    for replica in 0..system.replicas.len() {
        system.note_counters(replica).await?;
    }
    judge(&system, &exit, faults)?;
    ensure!(
        faults >= plan.least_faults,
        "there was time for only {faults} faults: give more SECONDS"
    );
    Ok(())
}

/// Says how many there were.
async fn inflict_all(system: &mut System, plan: &Plan) -> Result<usize> {
    let (mix, gap_seconds) = if plan.least_faults == 0 { (USUAL_MIX, 2) } else { (QUICK_MIX, 1) };
    let mut random = Xoshiro256PlusPlus::seed_from_u64(plan.seed.into());
    let (started, stormy) = (Instant::now(), (plan.seconds - plan.calm_seconds) as usize);
    let mut count = 0;
    while let now = started.elapsed().as_secs() as usize
        && now < stormy
    {
        // On a slow machine, once every kind has had its turn, the long ones give way to reach the number.
        let is_late = (mix.len()..plan.least_faults).contains(&count)
            && stormy - now < 40 + 3 * (plan.least_faults - count);
        let fault = if is_late { Fault::KillReplica } else { mix[count % mix.len()] };
        let victim = random.random_range(1..=3);
        println!("{now} s: {fault:?} {victim}");
        system.inflict(fault, victim).await?;
        tokio::time::sleep(Duration::from_secs(gap_seconds)).await;
        count += 1;
    }
    Ok(count)
}

fn judge(System { figures, down_time, .. }: &System, load: &Exit, faults: usize) -> Result<()> {
    let [checkpoints, forwarded, burnt] =
        ["checkpoints", "forwarded", "burnt"].map(|it| figures.sum(it));
    println!("{faults} faults, {checkpoints} trusted checkpoints, {forwarded} forwarded calls");
    figures.show(&format!("Keys issued in {down_time:?} before the first"), "calm");
    figures.show("The same with a node down", "down");
    print!("{}", load.stdout);
    let [history, withheld, log] =
        ["history", "withheld", "load.log"].map(|it| env::temp_dir().join(it));
    fs::write(log, &load.stderr)?;
    if !load.status.success() {
        eprint!("{}", load.stderr);
    }
    fs::write(&withheld, format!("{{\"withheld\":{{\"keys\":{burnt}}}}}\n"))?;
    let findings = keywell_loadtest::check_history(&[history, withheld])?;
    println!("{findings}");
    ensure!(findings.violations.is_empty(), "the history breaks a guarantee");
    ensure!(load.status.success(), "the load generator ended with {}", load.status);
    ensure!(
        figures.least("down") * 20.0 > figures.median("calm"),
        "claims all but stopped with a node down"
    );
    ensure!(checkpoints > 0.0 && forwarded > 0.0, "the run had no checkpoint, or no forwarding");
    Ok(())
}
