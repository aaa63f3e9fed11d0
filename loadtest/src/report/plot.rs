//! Lines over time, as an SVG that is small enough to read on a phone.

use anyhow::Result;
use plotters::prelude::*;

/// Seconds and values. A missing value is a gap.
pub type Points = Vec<(f64, Option<f64>)>;

pub fn svg(unit: &str, lines: &[(ShapeStyle, Points)]) -> Result<String> {
    let points = lines.iter().flat_map(|(_, points)| points);
    let (right, top) = points
        .fold((0.5f64, 0.001f64), |(x, y), point| (x.max(point.0), y.max(point.1.unwrap_or(0.0))));
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (440, 260)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(46)
            .y_label_area_size(86)
            .build_cartesian_2d(0.0..right, 0.0..top * 1.05)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("seconds").y_desc(unit).label_style(("sans-serif", 20));
        let plainly = |value: &f64| format!("{}", (value * 100.0).round() / 100.0);
        mesh.x_labels(6).y_labels(6).max_light_lines(0);
        mesh.x_label_formatter(&plainly).y_label_formatter(&plainly).draw()?;
        for (style, points) in lines {
            for stretch in points.split(|(_, value)| value.is_none()) {
                let known =
                    stretch.iter().filter_map(|(seconds, value)| Some((*seconds, (*value)?)));
                match stretch.len() {
                    0 => continue,
                    1 => chart.draw_series(known.map(|at| Circle::new(at, 2, style.filled())))?,
                    _ => chart.draw_series(LineSeries::new(known, *style))?,
                };
            }
        }
        area.present()?;
    }
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_stops_where_nothing_was_answered() {
        let strokes = |values: [Option<f64>; 7]| {
            let points = (0..).map(f64::from).zip(values).collect();
            svg("ms", &[(RED.into(), points)]).unwrap().matches("#FF0000").count()
        };
        assert_eq!(strokes([Some(1.0); 7]), 1);
        assert_eq!(strokes([Some(1.0), Some(2.0), None, Some(1.0), None, Some(1.0), Some(2.0)]), 3);
    }
}
