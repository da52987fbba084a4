//! One chart as inline SVG, with its legend.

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
const LONGEST_TICK: usize = 13;
const GRID: RGBColor = RGBColor(232, 232, 232);

pub fn colour(index: usize) -> RGBColor {
    PALETTE[index % PALETTE.len()]
}

/// `(x, y)`, as plotters takes it.
pub type Point = (f64, f64);

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Line,
    Dashes,
    /// Small and translucent, for many points.
    Cloud,
    SmallDot,
    Dot,
    Ring,
    /// Each two points are the ends of one error bar.
    Bars,
    /// Only stretches the axes, so that charts side by side share a scale.
    Invisible,
}

pub struct Series {
    /// An empty name stays out of the legend.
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

/// What an axis shows.
#[derive(Clone, Copy)]
pub struct Dimension<'a> {
    pub label: &'a str,
    pub scale: Scale,
}

impl<'a> Dimension<'a> {
    pub const fn new(label: &'a str, scale: Scale) -> Self {
        Self { label, scale }
    }
}

pub struct Chart<'a> {
    pub title: &'a str,
    /// Width and height, in pixels.
    pub size: (u32, u32),
    pub x: Dimension<'a>,
    pub y: Dimension<'a>,
    pub series: Vec<Series>,
}

impl Chart<'_> {
    pub fn to_html(&self) -> Result<String> {
        self.with_named_steps(&[])
    }

    /// The x axis shows the first name at 1, the second at 2, and so on.
    pub fn with_named_steps(&self, names: &[String]) -> Result<String> {
        let mut legend = String::new();
        for Series {
            name, colour, mark, ..
        } in &self.series
        {
            let RGBColor(red, green, blue) = colour;
            let class = match mark {
                _ if name.is_empty() => continue,
                Mark::Line | Mark::Bars => "line",
                Mark::Dashes => "dashes",
                Mark::Cloud | Mark::SmallDot | Mark::Dot => "dot",
                Mark::Ring => "ring",
                Mark::Invisible => continue,
            };
            let swatch =
                format!("<i class=\"{class}\" style=\"color:rgb({red},{green},{blue})\"></i>");
            legend += &format!("<li>{swatch}{}</li>", escape(name));
        }
        let (title, svg) = (escape(self.title), self.to_svg(names)?);
        Ok(format!(
            "<figure><figcaption>{title}</figcaption>{svg}<ul>{legend}</ul></figure>\n"
        ))
    }

    /// plotters escapes the text that it draws.
    fn to_svg(&self, names: &[String]) -> Result<String> {
        let tick = |at: &f64| match names.get((*at as usize).wrapping_sub(1)) {
            Some(name) => name.chars().take(LONGEST_TICK).collect(),
            None if names.is_empty() => Axis::format(at),
            None => String::new(),
        };
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x = Axis::fitting(self.x.scale, points().map(|&(x, _)| x));
        let y = Axis::fitting(self.y.scale, points().map(|&(_, y)| y));
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, self.size).into_drawing_area();
            let mut layout = ChartBuilder::on(&area);
            layout
                .margin(8)
                .margin_right(18)
                .x_label_area_size(42)
                .y_label_area_size(66);
            let mut plot = layout.build_cartesian_2d(x, y)?;
            plot.configure_mesh()
                .x_labels(if names.is_empty() { 7 } else { 10 })
                .x_label_formatter(&tick)
                .y_labels(7)
                .light_line_style(TRANSPARENT)
                .max_light_lines(0)
                .bold_line_style(GRID)
                .axis_style(GREY)
                .label_style(("sans-serif", 15))
                .x_desc(self.x.label)
                .y_desc(self.y.label)
                .draw()?;
            self.series
                .iter()
                .try_for_each(|series| draw(&mut plot, series))?;
            area.present()?;
        }
        Ok(svg)
    }
}

fn draw(
    plot: &mut ChartContext<SVGBackend, Cartesian2d<Axis, Axis>>,
    series: &Series,
) -> Result<()> {
    let (colour, points) = (series.colour, series.points.iter().copied());
    let circles = |radius: u32, style: ShapeStyle| {
        points.clone().map(move |at| Circle::new(at, radius, style))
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
