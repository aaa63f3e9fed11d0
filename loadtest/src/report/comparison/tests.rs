use serde_json::{Value, json};

use super::{Report, warnings};
use crate::html;

fn compare(before: &Report, after: &Report) -> String {
    super::compare([("old.json", before), ("new.json", after)])
}

/// Saved by `keywell-loadtest steady --output` before reports had a `setup`.
const OLDEST: &str = include_str!("../upgrade/report-without-setup.json");

fn current() -> Value {
    let mut report: Value = serde_json::from_str(OLDEST).unwrap();
    report["plan"]["tops_up"] = true.into();
    report["setup"] = json!({
        "date": "2026-01-02T03:04:05Z",
        "generator_version": "1.2.3",
        "server": {"version": "1.2.3", "store": "scylladb", "replicas": 2},
        "machine": {"cores": 2, "cpu": "Abacus", "memory_bytes": 8u64 << 30, "os": "Linux"},
        "settings": {
            "own_server": false, "http_urls": 1, "grpc_urls": 1, "tls": false,
            "upload_transport": "grpc", "duration_seconds": 10.0, "resume": false,
            "tolerate_errors": false, "bridge_listen": false, "history": false,
            "transactions": false, "disrupt": false,
        },
    });
    report
}

fn with(pointer: &str, value: impl Into<Value>) -> Report {
    let mut report = current();
    *report.pointer_mut(pointer).unwrap() = value.into();
    serde_json::from_value(report).unwrap()
}

fn unchanged() -> Report {
    serde_json::from_value(current()).unwrap()
}

#[test]
fn the_ratio_is_after_over_before_and_blank_after_zero() {
    let [zero, slow, fast] = [0.0, 200.0, 500.0].map(|it| with("/claim/keys_per_second", it));
    let cells = |before, after| {
        let text = compare(before, after);
        let row = text.lines().find_map(|line| line.strip_prefix("claim keys/s")).unwrap();
        Vec::from_iter(row.split_whitespace()).join(" ")
    };
    assert_eq!(cells(&slow, &fast), "200.00 500.00 +150.0% 2.50x better");
    assert_eq!(cells(&fast, &slow), "500.00 200.00 -60.0% 0.40x worse");
    assert_eq!(cells(&zero, &slow), "0.00 200.00");
    assert!(html(&[("a", &slow), ("b", &fast)]).unwrap().contains("<td>2.50x"));
}

#[test]
fn each_difference_in_kind_gets_one_warning_in_text_and_html() {
    for (pointer, value, warning) in [
        ("/plan/devices", json!(77), "devices before; 77 devices after"),
        ("/transport", json!("grpc"), "different work: over http before; over grpc after"),
        ("/setup/server/store", json!("embedded"), "2 replicas before; embedded after"),
        ("/setup/server/replicas", json!(3), "scylladb with 3 replicas after"),
        ("/setup/server/store", json!("unknown"), "store is unknown"),
        ("/setup/machine/cores", json!(64), "64 x Abacus, 8.0 GiB, Linux after"),
        ("/setup/machine/cpu", json!("Slide rule"), "machines differ"),
        ("/setup/machine/memory_bytes", json!(16u64 << 30), "16.0 GiB"),
        ("/setup/settings/tls", json!(true), "settings differ: the default before; TLS after"),
        ("/setup/settings/duration_seconds", json!(60), "--duration 10 before; --duration 60"),
    ] {
        let (before, after) = (unchanged(), with(pointer, value));
        assert_eq!(warnings(&before, &after).len(), 1, "{pointer}");
        let text = compare(&before, &after);
        let last = text.lines().last().unwrap();
        assert!(last.starts_with("warning: ") && last.contains(warning), "{text}");
        let page = html(&[("a", &before), ("b", &after)]).unwrap();
        assert!(page.contains(last), "{pointer}");
    }
}

#[test]
fn another_version_date_or_seed_is_no_difference_in_kind() {
    for after in [
        with("/setup/server/version", "9.9.9"),
        with("/setup/generator_version", "9.9.9"),
        with("/setup/date", "2030-01-01T00:00:00Z"),
        with("/setup/machine/memory_bytes", (8u64 << 30) - 4096),
        with("/plan/seed", 99),
    ] {
        assert_eq!(warnings(&unchanged(), &after), [""; 0]);
    }
}

#[test]
fn the_oldest_report_compares_as_the_same_work_on_an_unrecorded_setup() {
    let text = compare(&serde_json::from_str(OLDEST).unwrap(), &unchanged());
    assert!(text.contains("1.00x") && text.contains("too old to record"), "{text}");
    assert_eq!(text.matches("warning").count(), 1, "{text}");
}

#[test]
fn every_field_of_the_oldest_report_is_still_written() {
    fn assert_within(old: &Value, new: &Value) {
        let Some(fields) = old.as_object() else { return assert_eq!(old, new) };
        for (name, value) in fields {
            assert_within(value, new.get(name).unwrap_or_else(|| panic!("{name} is gone")));
        }
    }
    let written = serde_json::to_value(unchanged()).unwrap();
    assert_within(&serde_json::from_str(OLDEST).unwrap(), &written);
}

#[test]
fn what_a_server_says_of_itself_is_escaped_in_html() {
    let page = html(&[("run", &with("/setup/server/version", "<script>"))]).unwrap();
    assert!(page.contains("server &lt;script&gt;") && !page.contains("<script>"));
}

#[test]
fn both_verdicts_lead_with_their_files_and_a_tolerated_failure_shows() {
    let (before, after) = (with("/shortfall/failed_requests", 7), with("/verdict", "wrong_keys"));
    let tolerated = "passed, but tolerated failures (requests: 7,";
    let text = compare(&before, &after);
    assert!(text.starts_with(&format!("before: old.json: {tolerated}")), "{text}");
    assert_eq!(text.lines().nth(1), Some("after:  new.json: FAILED, with wrong keys"));
    let reversed = compare(&after, &before);
    assert!(
        reversed.lines().any(|it| it.starts_with("failed requests") && it.ends_with("worse")),
        "{reversed}"
    );
    assert!(before.to_string().lines().next().unwrap().contains(tolerated));

    let page = html(&[("old.json", &before), ("new.json", &after)]).unwrap();
    let (top, table) = page.split_once("<table>").unwrap();
    assert!(
        top.contains(&format!("old.json: {tolerated}")) && top.contains("new.json: FAILED"),
        "{top}"
    );
    assert!(table.starts_with("<tr><th><th>before<small>old.json</small><th>after<small>new.json"));
}

#[test]
fn a_lower_latency_is_better_and_versions_are_named() {
    let text =
        compare(&with("/claim/latency_ms/p99", 1e6), &with("/setup/server/version", "9.9.9"));
    assert!(
        text.lines().any(|it| it.starts_with("claim p99 ms") && it.ends_with("better")),
        "{text}"
    );
    assert!(text.ends_with("versions differ: 1.2.3 before; 9.9.9 after"), "{text}");
    assert!(compare(&unchanged(), &unchanged()).ends_with("nothing that a report records"));
}

#[test]
fn the_page_has_every_figure_of_the_text() {
    let report = with("/counts/claims", 12345);
    let (text, page) = (report.to_string(), html(&[("run", &report)]).unwrap());
    let figures = Vec::from_iter(
        text.split_whitespace().filter(|word| word.starts_with(|it: char| it.is_ascii_digit())),
    );
    assert!(figures.len() > 40 && figures.contains(&"12345"), "{text}");
    let words = Vec::from_iter(page.split(['<', '>', ' ']));
    for figure in figures {
        assert!(
            words.contains(&figure) || words.contains(&figure.trim_end_matches(':')),
            "{figure}"
        );
    }
}
