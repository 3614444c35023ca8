use std::{fs, ops::Range, path::Path};

use anyhow::{Context, Result};
use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::Rate;

const SIZE: (u32, u32) = (900, 480);
const FONT: (&str, i32) = ("sans-serif", 15);
const LEGEND_WIDTH: u32 = 220;
/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLORS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
    RGBColor(86, 180, 233),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scale {
    Linear,
    Log,
}

impl Scale {
    fn position(self, value: f64) -> f64 {
        if self == Self::Log { value.log10() } else { value }
    }

    /// Round values within the range of positions, with their labels.
    fn ticks(self, range: &Range<f64>) -> Vec<(f64, String)> {
        let span = range.end - range.start;
        let values: Vec<f64> = if self == Self::Log {
            let leads: &[f64] = if span > 3.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
            let decades = range.start.floor() as i32..=range.end as i32;
            decades
                .flat_map(|decade| leads.iter().map(move |lead| lead * 10f64.powi(decade)))
                .collect()
        } else {
            let decade = 10f64.powf((span / 10.0).log10().floor());
            let step =
                [2.0, 5.0].into_iter().find(|lead| span / (lead * decade) <= 12.0).unwrap_or(10.0)
                    * decade;
            (0..=13).map(|index| ((range.start / step).ceil() + f64::from(index)) * step).collect()
        };
        let label = |value: f64| match value {
            _ if self == Self::Log && value < 0.000_9 => format!("{value:.0e}"),
            _ => format!("{}", (value * 1e9).round() / 1e9 + 0.0),
        };
        let ticks = values.into_iter().map(|value| (self.position(value), label(value)));
        ticks.filter(|(position, _)| range.contains(position)).collect()
    }

    /// The positions of all values that have one, with a margin.
    fn range(self, values: impl Iterator<Item = f64>) -> Range<f64> {
        let positions =
            values.map(|value| self.position(value)).filter(|position| position.is_finite());
        let ends = positions
            .map(|position| (position, position))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (low, high) = ends.unwrap_or((0.0, 1.0));
        let margin = if high > low { (high - low) / 25.0 } else { 0.5 };
        low - margin..high + margin
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Point {
    x: f64,
    y: f64,
    interval: (f64, f64),
}

impl Point {
    pub fn exact(x: f64, y: f64) -> Self {
        Self { x, y, interval: (y, y) }
    }

    pub fn rate(x: f64, rate: Rate) -> Self {
        Self { x, y: rate.value(), interval: rate.interval() }
    }
}

/// Labelled curves. A rate of zero shows as a hollow circle at its upper bound.
pub(crate) struct Chart {
    title: String,
    x_axis: (&'static str, Scale),
    y_axis: (&'static str, Scale),
    curves: Vec<(String, Vec<Point>)>,
}

impl Chart {
    pub fn new(title: &str, x_axis: (&'static str, Scale), y_axis: (&'static str, Scale)) -> Self {
        Self { title: title.to_owned(), x_axis, y_axis, curves: Vec::new() }
    }

    pub fn add(&mut self, label: &str, point: Point) {
        match self.curves.iter_mut().find(|(known, _)| known == label) {
            Some((_, points)) => {
                points.insert(points.partition_point(|known| known.x <= point.x), point)
            }
            None => self.curves.push((label.to_owned(), vec![point])),
        }
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let mut svg = String::new();
        self.render(&mut svg)?;
        fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn save_points(&self, path: &Path) -> Result<()> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(["curve", self.x_axis.0, self.y_axis.0, "low", "high"])?;
        for (label, points) in &self.curves {
            for Point { x, y, interval: (low, high) } in points {
                let [y, low, high] = [y, low, high].map(|value| format!("{value:.3e}"));
                writer.serialize((label, x, y, low, high))?;
            }
        }
        fs::write(path, writer.into_inner()?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn render(&self, svg: &mut String) -> Result<()> {
        let ((x_title, x_scale), (y_title, y_scale)) = (self.x_axis, self.y_axis);
        let points = || self.curves.iter().flat_map(|(_, points)| points);
        let root = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        root.fill(&WHITE)?;
        let (canvas, legend) = root.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let xs = x_scale.range(points().map(|point| point.x));
        let ys = y_scale.range(points().flat_map(|point| <[f64; 2]>::from(point.interval)));
        let mut plot = ChartBuilder::on(&canvas)
            .caption(&self.title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(45)
            .y_label_area_size(70)
            .build_cartesian_2d(xs.clone(), ys.clone())?;
        // Plotters would put ticks at round logarithms, so it draws only the axes.
        plot.configure_mesh()
            .disable_mesh()
            .x_labels(0)
            .y_labels(0)
            .label_style(FONT)
            .x_desc(x_title)
            .y_desc(y_title)
            .draw()?;
        let upright = x_scale
            .ticks(&xs)
            .into_iter()
            .map(|(x, label)| ([(x, ys.start), (x, ys.end)], label, (0, 14), HPos::Center));
        let level = y_scale
            .ticks(&ys)
            .into_iter()
            .map(|(y, label)| ([(xs.start, y), (xs.end, y)], label, (-6, 0), HPos::Right));
        for (line, label, (right, down), align) in upright.chain(level) {
            plot.draw_series([PathElement::new(line, BLACK.mix(0.15))])?;
            let (x, y) = plot.backend_coord(&line[0]);
            let style = TextStyle::from(FONT).pos(Pos::new(align, VPos::Center));
            root.draw(&Text::new(label, (x + right, y + down), style))?;
        }

        for (index, (label, points)) in self.curves.iter().enumerate() {
            let color = COLORS[index % COLORS.len()];
            let at = |point: &Point, y| (x_scale.position(point.x), y_scale.position(y));
            let (seen, unseen): (Vec<&Point>, Vec<_>) =
                points.iter().partition(|point| at(point, point.y).1.is_finite());
            plot.draw_series(LineSeries::new(
                seen.iter().map(|point| at(point, point.y)),
                color.stroke_width(2),
            ))?;
            for point in seen.iter().filter(|point| point.interval.0 < point.interval.1) {
                let bar = [at(point, point.interval.0), at(point, point.interval.1)];
                plot.draw_series([PathElement::new(bar, color)])?;
                plot.draw_series([Circle::new(at(point, point.y), 3, color.filled())])?;
            }
            plot.draw_series(
                unseen.iter().map(|point| Circle::new(at(point, point.interval.1), 5, color)),
            )?;
            let y = 60 + 22 * index as i32;
            legend.draw(&PathElement::new([(0, y + 6), (18, y + 6)], color.stroke_width(3)))?;
            legend.draw(&Text::new(label.as_str(), (24, y), FONT))?;
        }
        Ok(root.present()?)
    }
}
