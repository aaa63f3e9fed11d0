//! Reports as one HTML page that needs no other file and no script.

use std::fmt::Write;

use anyhow::Result;
use plotters::prelude::*;

use super::{
    Report,
    comparison::{self, Row, Run},
    plot,
};
use crate::{Latency, Measurement, Point};

/// Apart for most kinds of colour blindness.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0)];

const TERMS: [(&str, &str); 9] = [
    ("upload", "Loading the devices with keys, before any claim."),
    ("claim", "Taking keys out, as a homeserver does. A key that came is checked."),
    ("top-up", "Replacing claimed keys while claims go on, as a bridge does."),
    ("count", "The time from a claim's answer until the bridge hears the device's new count."),
    (
        "p50, p90, p99, p99.9, max",
        "The time within which so many percent of requests were answered, and the longest.",
    ),
    ("own CPU", "How much of one core the generator used. Near 100%, it limits the figures."),
    ("in flight", "How many requests were under way at once."),
    (
        "twice, never uploaded, changed, unreadable",
        "Keys that were wrong. One is enough to fail a run.",
    ),
    (
        "missing, burnt",
        "Keys that a claim should have given and didn't, and keys that left the store and reached nobody.",
    ),
];

/// A page for one run, or for two with their plots laid over each other.
pub fn html(runs: &[Run<'_>]) -> Result<String> {
    let mut page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8>\
         <meta name=viewport content='width=device-width,initial-scale=1'>\
         <title>keywell load test</title><style>{}</style><h1>keywell load test</h1>",
        include_str!("page.css")
    );
    let labels = if runs.len() == 2 { ["before, ", "after, "] } else { [""; 2] };
    let names = Vec::from_iter(
        runs.iter().zip(labels).map(|((name, _), label)| escape(&format!("{label}{name}"))),
    );
    for ((_, report), name) in runs.iter().zip(&names) {
        let outcome = report.outcome();
        let class = if outcome == "passed" { "" } else { "failed" };
        write!(page, "<h2 class='{class}'>{name}: {outcome}</h2>")?;
    }
    if let [before, after] = runs {
        side_by_side(&mut page, [*before, *after])?;
    }
    for ((_, report), name) in runs.iter().zip(&names) {
        summary(&mut page, name, report)?;
    }
    for phase in ["claim", "top-up", "upload"] {
        plots(&mut page, phase, runs.iter().map(|(_, report)| *report).zip(&names))?;
    }
    page.push_str("<h2>Terms</h2><dl>");
    page.extend(TERMS.map(|(term, meaning)| format!("<dt>{term}<dd>{meaning}")));
    Ok(page + "</dl>")
}

fn side_by_side(page: &mut String, [(old, before), (new, after)]: [Run<'_>; 2]) -> Result<()> {
    list(page, &comparison::differences(before, after));
    let [old, new] = [old, new].map(escape);
    write!(
        page,
        "<table><tr><th><th>before<small>{old}</small><th>after<small>{new}</small><th>change<th>ratio"
    )?;
    for row in comparison::rows(before, after) {
        let (Row { figure, before, after, .. }, judgement) = (&row, row.judgement());
        write!(page, "<tr><th>{figure}<td>{before:.2}<td>{after:.2}")?;
        write!(
            page,
            "<td class='{judgement}'>{}<small>{judgement}</small><td>{}",
            row.change(),
            row.ratio()
        )?;
    }
    Ok(write!(page, "</table><p>{}", comparison::HOW_TO_READ)?)
}

/// Phases are columns, since there are few enough of them for a phone.
fn summary(page: &mut String, name: &str, report: &Report) -> Result<()> {
    write!(page, "<h2>Figures: {name}</h2><p>{}", escape(&report.title()))?;
    page.extend(report.setup_lines().map(|line| format!("<br>{}", escape(&line))));
    let counts = report.counts.iter().filter(|counts| counts.claims > 0);
    let counts = counts.map(|it| column("count", it.claims, &it.latency_ms, None));
    let phases = report.phases().map(|(name, it)| column(name, it.keys, &it.latency_ms, Some(it)));
    let columns = Vec::from_iter(phases.chain(counts));
    page.push_str("<table>");
    let headings = [
        "", "keys", "seconds", "keys/s", "p50 ms", "p90 ms", "p99 ms", "p99.9 ms", "max ms",
        "own CPU",
    ];
    for (row, heading) in headings.iter().enumerate() {
        write!(page, "<tr><th>{heading}")?;
        let tag = if row == 0 { "th" } else { "td" };
        page.extend(columns.iter().map(|cells| format!("<{tag}>{}", cells[row])));
    }
    page.push_str("</table>");
    list(page, &report.notes());
    Ok(())
}

fn column(name: &str, keys: u64, latency: &Latency, phase: Option<&Measurement>) -> Vec<String> {
    let of_phase = |cell: fn(&Measurement) -> String| phase.map(cell).unwrap_or_default();
    let Latency { p50, p90, p99, p999, max } = latency;
    let mut cells = vec![name.into(), keys.to_string()];
    cells.push(of_phase(|it| format!("{:.2}", it.seconds)));
    cells.push(of_phase(|it| format!("{:.0}", it.keys_per_second)));
    cells.extend([p50, p90, p99, p999, max].map(|millis| format!("{millis:.2}")));
    cells.push(of_phase(|it| format!("{:.0}%", it.generator_cpu * 100.0)));
    cells
}

fn plots<'a>(
    page: &mut String,
    phase: &str,
    runs: impl Iterator<Item = (&'a Report, &'a String)>,
) -> Result<()> {
    let (mut throughput, mut latency, mut legend) = (Vec::new(), Vec::new(), String::new());
    for ((report, name), colour @ RGBColor(red, green, blue)) in runs.zip(COLOURS) {
        let Some((_, measured)) = report.phases().find(|(name, _)| *name == phase) else {
            continue;
        };
        let points = |figure: fn(&Point) -> Option<f64>| {
            Vec::from_iter(measured.timeline.iter().map(|it| (it.seconds, figure(it))))
        };
        let (thick, thin) = (colour.stroke_width(2), colour.mix(0.55).stroke_width(1));
        throughput.push((thick, points(|it| Some(it.keys_per_second))));
        // An interval in which nothing ended has no latency, rather than a low one.
        latency.push((thick, points(|it| Some(it.p99_ms).filter(|ms| *ms > 0.0))));
        latency.push((thin, points(|it| Some(it.p50_ms).filter(|ms| *ms > 0.0))));
        write!(legend, "<br><span style='color:rgb({red},{green},{blue})'>━ {name}</span>")?;
    }
    if throughput.iter().any(|(_, points)| points.len() > 1) {
        let (throughput, latency) =
            (plot::svg("keys a second", &throughput)?, plot::svg("milliseconds", &latency)?);
        write!(
            page,
            "<h2>Over time: {phase}</h2><div class=plots>\
             <figure>{throughput}<figcaption>Throughput{legend}</figcaption></figure>\
             <figure>{latency}<figcaption>Latency: p99 is thick, and p50 thin. In a gap, nothing was \
             answered{legend}</figcaption></figure></div>"
        )?;
    } else if !throughput.is_empty() {
        write!(page, "<p>The {phase} phase was too short to plot.")?;
    }
    Ok(())
}

fn list(page: &mut String, lines: &[String]) {
    page.push_str("<ul>");
    page.extend(lines.iter().map(|line| format!("<li>{}", escape(line))));
    page.push_str("</ul>");
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
