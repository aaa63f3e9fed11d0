//! Reports as one HTML page that needs no other file and no script.

use std::fmt::Write;

use anyhow::Result;
use plotters::prelude::*;

use super::{Report, Verdict, comparison};
use crate::Point;

/// Apart for most kinds of colour blindness.
const COLOURS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(213, 94, 0)];
const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;\
padding:0 1rem;color:#1a1a1a;background:#fff}table{border-collapse:collapse;margin:1rem 0}\
th,td{padding:.25rem .75rem;text-align:right;border-bottom:1px solid #ddd}th:first-child{text-align:left}\
svg{max-width:100%;height:auto}ul{padding-left:1.2rem;overflow-wrap:anywhere}.failed{color:#b00020}\
.table{overflow-x:auto}";

type Line = (String, ShapeStyle, Vec<(f64, f64)>);

/// A page for one run, or for two with their plots laid over each other.
pub fn html(runs: &[(&str, &Report)]) -> Result<String> {
    let mut page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8>\
         <meta name=viewport content='width=device-width,initial-scale=1'>\
         <title>keywell load test</title><style>{STYLE}</style><h1>keywell load test</h1>"
    );
    if let [(_, before), (_, after)] = runs {
        side_by_side(&mut page, before, after)?;
    }
    for (name, report) in runs {
        summary(&mut page, name, report)?;
    }
    for phase in ["claim", "top-up", "upload"] {
        let (mut throughput, mut latency) = (Vec::new(), Vec::new());
        for ((name, report), colour) in runs.iter().zip(COLOURS) {
            let Some((_, measured)) = report.phases().find(|(name, _)| *name == phase) else {
                continue;
            };
            let line = |label: &str, style, figure: fn(&Point) -> Option<f64>| {
                let points =
                    measured.timeline.iter().filter_map(|it| Some((it.seconds, figure(it)?)));
                (format!("{name}{label}"), style, points.collect())
            };
            let (thick, thin) = (colour.stroke_width(2), colour.mix(0.55).stroke_width(1));
            throughput.push(line("", thick, |it| Some(it.keys_per_second)));
            // An interval in which nothing ended has no latency, rather than a low one.
            latency.push(line(", p99", thick, |it| Some(it.p99_ms).filter(|ms| *ms > 0.0)));
            latency.push(line(", p50", thin, |it| Some(it.p50_ms).filter(|ms| *ms > 0.0)));
        }
        if throughput.iter().any(|(.., points): &Line| points.len() > 1) {
            write!(page, "<h2>Throughput: {phase}</h2>{}", plot("keys a second", &throughput)?)?;
            write!(page, "<h2>Latency: {phase}</h2>{}", plot("milliseconds", &latency)?)?;
        } else if !throughput.is_empty() {
            write!(page, "<p>The {phase} phase was too short to plot.")?;
        }
    }
    Ok(page)
}

fn side_by_side(page: &mut String, before: &Report, after: &Report) -> Result<()> {
    for warning in comparison::warnings(before, after) {
        write!(page, "<p class=failed>warning: {}", escape(&warning))?;
    }
    page.push_str("<div class=table><table><tr><th><th>before<th>after<th>ratio");
    for row in comparison::rows(before, after) {
        let comparison::Row { figure, before, after } = &row;
        write!(page, "<tr><th>{figure}<td>{before:.2}<td>{after:.2}<td>{}", row.ratio())?;
    }
    page.push_str("</table></div>");
    Ok(())
}

fn summary(page: &mut String, name: &str, report: &Report) -> Result<()> {
    let (class, word) = match report.verdict {
        Verdict::Passed => ("", "passed"),
        Verdict::Incomplete => ("failed", "incomplete"),
        Verdict::WrongKeys | Verdict::WrongCounts => ("failed", "failed"),
    };
    write!(
        page,
        "<h2 class='{class}'>{}: {word}</h2><p>{}",
        escape(name),
        escape(&report.title())
    )?;
    page.extend(report.setup_lines().map(|line| format!("<br>{}", escape(&line))));
    page.push_str("<div class=table><table>");
    for (row, (phase, measured)) in report.phases().enumerate() {
        if row == 0 {
            page.push_str("<tr><th><th>keys");
            page.extend(measured.figures().map(|(heading, _)| format!("<th>{heading}")));
        }
        write!(page, "<tr><th>{phase}<td>{}", measured.keys)?;
        let digits = |value: f64| if value < 100.0 { 2 } else { 0 };
        page.extend(measured.figures().map(|(_, value)| format!("<td>{value:.*}", digits(value))));
    }
    page.push_str("</table></div><ul>");
    page.extend(report.notes().iter().map(|note| format!("<li>{}", escape(note))));
    page.push_str("</ul>");
    Ok(())
}

fn plot(unit: &str, lines: &[Line]) -> Result<String> {
    let points = lines.iter().flat_map(|(.., points)| points);
    let (right, top) =
        points.fold((0.5f64, 0.001f64), |(x, y), point| (x.max(point.0), y.max(point.1)));
    // Room for the legend, above the lines.
    let top = top * (1.1 + 0.2 * lines.len() as f64);
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (920, 300)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(84)
            .build_cartesian_2d(0.0..right, 0.0..top)?;
        let font = ("sans-serif", 16);
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("seconds").y_desc(unit).label_style(font).y_labels(6).max_light_lines(0);
        mesh.y_label_formatter(&|value| format!("{}", (value * 100.0).round() / 100.0)).draw()?;
        for (label, style, points) in lines {
            let drawn = chart.draw_series(LineSeries::new(points.iter().copied(), *style))?;
            drawn
                .label(label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], *style));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperRight).label_font(font);
        legend.background_style(WHITE.mix(0.85)).draw()?;
        area.present()?;
    }
    Ok(svg)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
