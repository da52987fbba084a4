//! A chart axis that fits its data, on a linear or a logarithmic scale, with round ticks.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

const MARGIN: f64 = 0.05;
/// Values are clamped to this, to keep the arithmetic finite whatever a results file holds.
const MAX_VALUE: f64 = 1e30;
const MIN_LOG_VALUE: f64 = 1e-9;

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Linear,
    Logarithmic,
    /// Linear, with ticks at whole numbers only.
    Whole,
}

#[derive(Clone)]
pub struct Axis {
    scale: Scale,
    /// The axis's ends, as results of `Scale::position`.
    low: f64,
    high: f64,
}

impl Scale {
    fn position(self, value: f64) -> f64 {
        match self {
            Self::Logarithmic => value.clamp(MIN_LOG_VALUE, MAX_VALUE).log10(),
            Self::Linear | Self::Whole => value.clamp(-MAX_VALUE, MAX_VALUE),
        }
    }
}

impl Axis {
    /// Returns an axis that spans the values with a margin. It has a length even if they are all equal or absent.
    pub fn fitting(scale: Scale, values: impl Iterator<Item = f64>) -> Self {
        let positions: Vec<f64> = values.map(|value| scale.position(value)).collect();
        let low = positions.iter().copied().reduce(f64::min).unwrap_or(0.0);
        let high = positions.iter().copied().reduce(f64::max).unwrap_or(1.0);
        let is_flat = high - low <= 1e-6 * high.abs().max(1e-3);
        let span = if is_flat {
            high.abs().max(1.0)
        } else {
            high - low
        };
        let margin = MARGIN * span;
        Self {
            scale,
            low: low - margin,
            high: high + margin,
        }
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let fraction = (self.scale.position(*value) - self.low) / (self.high - self.low);
        first + (fraction * f64::from(last - first)).round() as i32
    }

    /// Chooses the ticks. A logarithmic axis gets round multiples of powers of ten, fewer the more decades it spans;
    /// under 0.6 decades it gets linear ticks.
    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let (range, max_ticks) = (self.range(), hint.max_num_points());
        if self.scale != Scale::Logarithmic || self.high - self.low < 0.6 {
            let ticks = RangedCoordf64::from(range)
                .key_points(max_ticks)
                .into_iter();
            return ticks
                .filter(|tick| self.scale != Scale::Whole || tick.fract() == 0.0)
                .collect();
        }
        let multiples: &[f64] = match self.high - self.low {
            ..1.1 => &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0],
            ..2.5 => &[1.0, 2.0, 5.0],
            _ => &[1.0],
        };
        let decades =
            (self.low.floor() as i32..=self.high.ceil() as i32).map(|power| 10f64.powi(power));
        let ticks =
            decades.flat_map(|decade| multiples.iter().map(move |multiple| multiple * decade));
        let ticks: Vec<f64> = ticks.filter(|tick| range.contains(tick)).collect();
        ticks
            .iter()
            .copied()
            .step_by(ticks.len().div_ceil(max_ticks.max(1)).max(1))
            .collect()
    }

    fn range(&self) -> Range<f64> {
        match self.scale {
            Scale::Logarithmic => 10f64.powf(self.low)..10f64.powf(self.high),
            Scale::Linear | Scale::Whole => self.low..self.high,
        }
    }
}

impl ValueFormatter<f64> for Axis {
    /// Formats a tick without trailing zeros, or in scientific notation outside 1e-4 to 1e6.
    fn format(value: &f64) -> String {
        if *value != 0.0 && !(1e-4..1e6).contains(&value.abs()) && value.abs() > 1e-12 {
            return format!("{value:.2e}").replace(".00e", "e");
        }
        let digits = format!("{:.6}", value + 1e-12);
        digits
            .trim_end_matches('0')
            .trim_end_matches('.')
            .to_owned()
    }
}
