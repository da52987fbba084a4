//! Draws a chart as inline SVG, with an HTML legend.

use anyhow::Result;
use plotters::coord::cartesian::Cartesian2d;
use plotters::coord::ranged1d::ValueFormatter;
use plotters::prelude::*;

use super::axis::{Axis, Scale};
use super::html::escape;

/// Okabe and Ito's colours, which readers with any kind of colour blindness can tell apart.
const PALETTE: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(140, 110, 40),
];
pub const VERMILION: RGBColor = RGBColor(213, 94, 0);
pub const GREY: RGBColor = RGBColor(120, 120, 120);
const MAX_TICK_CHARS: usize = 13;
const GRID: RGBColor = RGBColor(232, 232, 232);

pub fn colour(index: usize) -> RGBColor {
    PALETTE[index % PALETTE.len()]
}

/// An `(x, y)` pair, as plotters takes it.
pub type Point = (f64, f64);

/// Returns the values as points at x = 1, 2, 3 and so on.
pub fn numbered(values: impl Iterator<Item = f64>) -> Vec<Point> {
    (1..).map(f64::from).zip(values).collect()
}

/// How a series is drawn.
#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Line,
    Dashes,
    /// Small, translucent dots, for many points.
    Cloud,
    SmallDot,
    Dot,
    Ring,
    /// Error bars: each two consecutive points are the ends of one.
    Bars,
    /// Draws nothing but stretches the axes, so that charts side by side have the same scale.
    Invisible,
}

pub struct Series {
    /// The name in the legend. A series with an empty name is not listed.
    pub name: String,
    pub colour: RGBColor,
    pub mark: Mark,
    pub points: Vec<Point>,
}

impl Series {
    pub fn new(
        name: &str,
        colour: RGBColor,
        mark: Mark,
        points: impl IntoIterator<Item = Point>,
    ) -> Self {
        Self {
            name: name.to_owned(),
            colour,
            mark,
            points: points.into_iter().collect(),
        }
    }
}

/// How an axis is labelled and scaled.
#[derive(Clone, Copy)]
pub struct AxisStyle<'a> {
    label: &'a str,
    scale: Scale,
    /// Names to show on the x axis at 1, 2, 3 and so on, instead of numbers.
    pub tick_names: &'a [String],
}

impl<'a> AxisStyle<'a> {
    pub const fn new(label: &'a str, scale: Scale) -> Self {
        Self {
            label,
            scale,
            tick_names: &[],
        }
    }
}

/// Returns the chart as an HTML figure. `size` is the width and height in pixels.
pub fn figure(
    title: &str,
    size: (u32, u32),
    x: AxisStyle,
    y: AxisStyle,
    series: &[Series],
) -> Result<String> {
    let mut legend = String::new();
    for series in series.iter().filter(|series| !series.name.is_empty()) {
        let RGBColor(red, green, blue) = series.colour;
        let class = match series.mark {
            Mark::Line | Mark::Bars => "line",
            Mark::Dashes => "dashes",
            Mark::Cloud | Mark::SmallDot | Mark::Dot => "dot",
            Mark::Ring => "ring",
            Mark::Invisible => continue,
        };
        let swatch = format!("<i class=\"{class}\" style=\"color:rgb({red},{green},{blue})\"></i>");
        legend += &format!("<li>{swatch}{}</li>", escape(&series.name));
    }
    let (title, svg) = (escape(title), to_svg(size, x, y, series)?);
    Ok(format!(
        "<figure><figcaption>{title}</figcaption>{svg}<ul>{legend}</ul></figure>\n"
    ))
}

/// Draws the axes and the series. Labels need no escaping here, since plotters escapes the text that it draws.
fn to_svg(size: (u32, u32), x: AxisStyle, y: AxisStyle, series: &[Series]) -> Result<String> {
    let names = x.tick_names;
    let tick = |value: &f64| match names.get((*value as usize).wrapping_sub(1)) {
        Some(name) => name.chars().take(MAX_TICK_CHARS).collect(),
        None if names.is_empty() => Axis::format(value),
        None => String::new(),
    };
    let points = || series.iter().flat_map(|series| &series.points);
    let x_axis = Axis::fitting(x.scale, points().map(|&(x, _)| x));
    let y_axis = Axis::fitting(y.scale, points().map(|&(_, y)| y));
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let mut layout = ChartBuilder::on(&area);
        layout
            .margin(8)
            .margin_right(18)
            .x_label_area_size(42)
            .y_label_area_size(66);
        let mut plot = layout.build_cartesian_2d(x_axis, y_axis)?;
        plot.configure_mesh()
            .x_labels(if names.is_empty() { 7 } else { 10 })
            .x_label_formatter(&tick)
            .y_labels(7)
            .light_line_style(TRANSPARENT)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(("sans-serif", 15))
            .x_desc(x.label)
            .y_desc(y.label)
            .draw()?;
        series
            .iter()
            .try_for_each(|series| draw(&mut plot, series))?;
        area.present()?;
    }
    Ok(svg)
}

fn draw(
    plot: &mut ChartContext<SVGBackend, Cartesian2d<Axis, Axis>>,
    series: &Series,
) -> Result<()> {
    let (colour, points) = (series.colour, series.points.iter().copied());
    let circles = |radius: u32, style: ShapeStyle| {
        points
            .clone()
            .map(move |point| Circle::new(point, radius, style))
    };
    let bar = |ends: &[Point]| PathElement::new(ends, colour.stroke_width(1));
    match series.mark {
        Mark::Line | Mark::Dashes if series.points.len() == 1 => {
            plot.draw_series(circles(3, colour.filled()))
        }
        Mark::Line => plot.draw_series(LineSeries::new(points, colour.stroke_width(2))),
        Mark::Dashes => {
            plot.draw_series(DashedLineSeries::new(points, 6, 4, colour.stroke_width(2)))
        }
        Mark::Cloud => plot.draw_series(circles(2, colour.mix(0.45).filled())),
        Mark::SmallDot => plot.draw_series(circles(3, colour.mix(0.7).filled())),
        Mark::Invisible => return Ok(()),
        Mark::Dot => plot.draw_series(circles(5, colour.filled())),
        Mark::Ring => plot.draw_series(circles(7, colour.stroke_width(2))),
        Mark::Bars => plot.draw_series(series.points.chunks(2).map(bar)),
    }?;
    Ok(())
}
