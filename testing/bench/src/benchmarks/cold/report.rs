//! Every figure that was measured, and this build's against its targets.

use super::Cold;
use crate::rig::{
    Figures, SMALL_CACHE_MEGABYTES,
    Target::{self, *},
    judge, show,
};

struct Table<'a>(&'a Figures);

pub fn print(cold: &Cold<'_>, figures: &Figures) {
    let table = Table(figures);
    println!("\nDevices: {}, and in PostgreSQL {}", cold.devices, cold.postgres_devices);
    if table.heading("The disk", "threads") {
        table.row("4 KB reads/s, 16 threads", "threads");
        table.row("4 KB reads/s, io_uring at depth 64", "ring");
    }
    table.claims();
    table.churn(cold);
    if table.load("Bulk load, signatures unchecked", "load", 2.5) {
        table.ratio(
            "its last tenth over its first",
            "load-last",
            ("current", "load-first"),
            AtLeast(0.8),
        );
        table.bounded("bytes written a key", "load-written", AtMost(400.0));
        table.bounded("bytes a key on disk", "load-disk", AtMost(125.0));
    }
    if table.heading("After a SIGKILL", "restart") {
        table.bounded("seconds until it serves", "restart", AtMost(15.0));
    }
    table.memory("Memory", "memory", cold.devices);
    for batch in [100, 1] {
        let what = format!("cached-{batch}");
        if table.heading(
            &format!("{} cached devices, {batch} a claim", cold.bench.size(100_000)),
            &what,
        ) {
            table.row("keys/s", &what);
            table.over("release", &what, AtLeast(0.95));
        }
    }
    table.cluster(cold.cluster_devices);
}

impl Table<'_> {
    fn claims(&self) {
        if self.heading("100 devices a claim", "batch") {
            self.rate("batch", ("postgres", 5.0));
            self.ratio(
                "its p99 over postgres's",
                "batch-p99",
                ("postgres", "batch-p99"),
                Below(1.0),
            );
            self.bounded("reads a key", "batch-reads", AtMost(1.2));
            self.bounded("bytes read a key", "batch-read-bytes", AtMost(6000.0));
            self.row("bytes written a key", "batch-written");
            if self.0.has("current-batch") && self.0.has("fio-threads") {
                let reads = self.0.median("current-batch") * self.0.median("current-batch-reads");
                show(
                    "  its reads/s over fio's with 16 threads",
                    reads / self.0.median("fio-threads"),
                );
            }
        }
        if self.heading("1 device a claim", "single") {
            self.rate("single", ("postgres", 2.0));
            self.row("reads a key", "single-reads");
            self.row("bytes read a key", "single-read-bytes");
        }
    }

    fn churn(&self, cold: &Cold<'_>) {
        let title = format!("Claim and top up for {} s, signatures checked", cold.churn_seconds);
        if self.heading(&title, "churn") {
            self.rate("churn", ("release", 4.0));
            let slowest = format!("slowest {} s over the mean", cold.bench.seconds(10.0));
            self.bounded(&slowest, "churn-slowest", AtLeast(0.6));
            self.bounded("a count's way to the bridge, p99 ms", "churn-count", Below(2000.0));
            self.bounded("scans for counts", "churn-scans", AtMost(0.0));
            self.bounded("most disk over 105 bytes a held key", "churn-disk", AtMost(1.5));
            self.row("reads a key", "churn-reads");
            self.row("bytes written a key", "churn-written");
        }
    }

    fn cluster(&self, devices: u32) {
        if self.load(&format!("Cassandra, {devices} devices: load"), "cluster-load", 1.5) {
            self.row("Cassandra's CPU a key, µs", "cluster-load-node");
        }
        if self.heading(&format!("Cassandra, {devices} devices: 100 a claim"), "cluster") {
            self.rate("cluster", ("release", 1.5));
            self.ratio(
                "its CPU over release's",
                "cluster-cpu",
                ("release", "cluster-cpu"),
                AtMost(0.5),
            );
            self.row("Cassandra's CPU a key, µs", "cluster-node");
        }
        self.memory("Memory on Cassandra", "cluster-memory", devices);
    }

    /// Says whether it was measured.
    fn load(&self, title: &str, what: &str, over_release: f64) -> bool {
        let is_measured = self.heading(title, what);
        if is_measured {
            self.rate(what, ("release", over_release));
            self.row("first tenth, keys/s", &format!("{what}-first"));
            self.row("last tenth, keys/s", &format!("{what}-last"));
        }
        is_measured
    }

    fn memory(&self, title: &str, what: &str, devices: u32) {
        self.heading(title, what);
        for (contender, name) in self.measured(what) {
            let beyond = self.0.most(&name) - SMALL_CACHE_MEGABYTES;
            show(&format!("{contender}, most resident MB"), self.0.most(&name));
            if contender == "current" {
                let allowed = 150.0 + (32.0 * f64::from(devices) / 1e6).floor();
                judge("beyond the cache, MB", beyond, AtMost(allowed));
            }
        }
    }

    /// The contenders that have a figure, and its name for each.
    fn measured(&self, what: &str) -> Vec<(&'static str, String)> {
        let all = ["fio", "postgres", "release", "current"].map(|it| (it, format!("{it}-{what}")));
        all.into_iter().filter(|(_, name)| self.0.has(name)).collect()
    }

    /// Prints it if any contender has the figure, and says whether one does.
    fn heading(&self, title: &str, what: &str) -> bool {
        let is_measured = !self.measured(what).is_empty();
        if is_measured {
            println!("\n-- {title}");
        }
        is_measured
    }

    fn row(&self, label: &str, what: &str) {
        for (contender, name) in self.measured(what) {
            self.0.show(&format!("{contender}, {label}"), &name);
        }
    }

    fn rate(&self, what: &str, (other, multiple): (&str, f64)) {
        self.row("keys/s", what);
        self.over(other, what, AtLeast(multiple));
        self.row("p99 ms", &format!("{what}-p99"));
        self.row("keywell's CPU a key, µs", &format!("{what}-cpu"));
        self.row("the generator's CPU, % of a core", &format!("{what}-generator"));
    }

    fn bounded(&self, label: &str, what: &str, target: Target) {
        self.row(label, what);
        let name = format!("current-{what}");
        if self.0.has(&name) {
            judge(label, self.0.median(&name), target);
        }
    }

    fn over(&self, other: &str, what: &str, target: Target) {
        self.ratio(&format!("current over {other}"), what, (other, what), target);
    }

    fn ratio(&self, label: &str, what: &str, (other, theirs): (&str, &str), target: Target) {
        let (ours, theirs) = (format!("current-{what}"), format!("{other}-{theirs}"));
        if self.0.has(&ours) && self.0.has(&theirs) {
            judge(label, self.0.median(&ours) / self.0.median(&theirs), target);
        } else if self.0.has(&ours) {
            println!("  {label}: not judged, since {other} did not run this");
        }
    }
}
