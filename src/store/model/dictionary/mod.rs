//! A model's dictionary parsed into datums of its column's type, in which a query's [`Constant`]s are located.
//!
//! Gap `i` lies between values `i - 1` and `i`. A constant in a gap is placed by linear interpolation, as PostgreSQL's
//! `ineq_histogram_selectivity` places one in a histogram bin.

mod constant;

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use monom_models::limits;
use monom_models::query::{DictionaryPosition, Gaps, Point, Rank, ValueSet, gap_rank};
use monom_models::summary::{Dictionary, Marginal};
use monom_pipeline::database::READ_SETTINGS;
use once_cell::sync::OnceCell;
use pgrx::pg_sys::{FLOAT8OID, INT2OID, INT4OID, INT8OID, TEXTOID, VARCHAROID};

pub use self::constant::Constant;
use self::constant::TypedConstant;
use super::column::LearnedColumn;
use super::result_cache::{ResultCache, Truths};
use crate::pg::Oid;
use crate::pg::backend::{fallible, guc};
use crate::pg::base::memory;
use crate::pg::catalog::{
    Comparator, Measure, OwnedValues, Scale, Value, input, measure, types, with_comparator,
};

/// A collation that sorts these strings in this order is assumed to sort all text by its bytes.
const IN_BYTE_ORDER: [&str; 7] = [" b", "0", "B", "_", "a", "a b", "aa"];
/// Types whose input does not depend on any setting. Changing the settings would cost more than parsing them.
const SETTING_FREE_TYPES: [Oid; 5] = [INT2OID, INT4OID, INT8OID, FLOAT8OID, TEXTOID];

pub struct TypedDictionary {
    /// The values in ascending order.
    pub values: OwnedValues,
    type_oid: Oid,
    collation: Oid,
    /// The values as numbers, or empty if their type cannot be converted to numbers.
    numbers: Vec<f64>,
    /// The scale that `numbers` are on, if there are any.
    scale: Option<Scale>,
    /// Whether the values are text whose collation sorts by bytes, so that a prefix is a range.
    pub is_bytewise: bool,
    /// The width of the gap after the last value, if that gap is known to end.
    pub last_gap_width: Option<f64>,
    /// The results of recently evaluated clauses: for NULL, and then for each value.
    pub results: ResultCache<Truths>,
    open_gaps: OnceCell<Arc<[Rank]>>,
}

impl TypedDictionary {
    /// Parses a dictionary's text. Fails if a value cannot be read or the values no longer ascend, as can happen with
    /// a renamed enum label or a new collation version.
    pub fn parse(column: &LearnedColumn, dictionary: &Dictionary) -> Result<Self, String> {
        let type_oid = column.type_oid;
        let parse = |compare: Comparator| {
            let values = input::parse(type_oid, dictionary.iter());
            let mut is_below = |&low: &Value, &high: &Value| compare(low, high).is_lt();
            let mut ascend = |values: &OwnedValues| values.iter().is_sorted_by(&mut is_below);
            let has_lower_bytes = |low: &Value, high: &Value| low.text_bytes() < high.text_bytes();
            let is_bytewise = matches!(type_oid, TEXTOID | VARCHAROID)
                && types::is_deterministic(column.collation)
                && values.iter().is_sorted_by(has_lower_bytes)
                && ascend(&input::parse(type_oid, IN_BYTE_ORDER.into_iter()));
            (is_bytewise || ascend(&values)).then(|| Self::new(values, column, is_bytewise))
        };
        let read = || with_comparator(column.own_comparison.function, column.collation, parse);
        let is_setting_free = SETTING_FREE_TYPES.contains(&type_oid);
        let settings = if is_setting_free { &[] } else { READ_SETTINGS };
        memory::with_scratch(|_| fallible::attempt(|| guc::with_settings(settings, read)))
            // PostgreSQL's message would quote a value.
            .map_err(|_| "its values can no longer be read")?
            .ok_or_else(|| "its values no longer sort as they did".to_owned())
    }

    /// Makes a dictionary of `values`, which must ascend.
    pub fn new(values: OwnedValues, column: &LearnedColumn, is_bytewise: bool) -> Self {
        let measures: Option<Vec<_>> = values.iter().map(measure::of).collect();
        let measures = measures.unwrap_or_default();
        Self {
            values,
            type_oid: column.type_oid,
            collation: column.collation,
            numbers: measures.iter().map(|measure| measure.number).collect(),
            scale: measures.first().map(|measure| measure.scale),
            is_bytewise,
            last_gap_width: None,
            results: ResultCache::default(),
            open_gaps: OnceCell::new(),
        }
    }

    /// Whether the dictionary was parsed with this column's type and collation.
    pub fn is_of(&self, column: &LearnedColumn) -> bool {
        self.type_oid == column.type_oid && self.collation == column.collation
    }

    /// Returns whether a constant's place within a gap can be interpolated.
    pub fn gaps(&self) -> Gaps {
        if self.scale.is_some() || self.is_bytewise {
            Gaps::Interpolated
        } else {
            Gaps::NotInterpolated
        }
    }

    /// Returns the text values that start with `prefix`, or with `is_whole` those that equal it.
    pub fn matching(&self, prefix: &[u8], is_whole: bool) -> ValueSet {
        let matches =
            |text: &[u8]| text.starts_with(prefix) && (!is_whole || text.len() == prefix.len());
        let text = |index| self.values.get(index).text_bytes();
        let indexes =
            (0..self.values.len()).filter(|&index| text(index).is_some_and(|text| matches(&text)));
        // A point past every dictionary stands for the matches that this one lacks, so that the set is
        // never empty: a query must keep the same alternatives in the dictionaries of new values.
        ValueSet::any_of(indexes.chain([limits::VALUES]).map(Point::value))
    }

    /// Returns the distance between the values around a gap, if it has both and their type has distances.
    pub fn gap_width(&self, gap: usize) -> Option<f64> {
        Some(self.numbers.get(gap)? - self.lower_end(gap)?)
    }

    /// Returns the gaps in which the model `counts` no rows, but where a new value could lie. A gap under 1.5 times
    /// the narrowest one is taken to be a single step, as between consecutive days or integers, with no value in it.
    pub fn open_gaps(&self, counts: &Marginal) -> Arc<[Rank]> {
        let find = || {
            let width = |gap| self.gap_width(gap);
            let gaps = 0..=self.values.len();
            let step = gaps.clone().filter_map(width).fold(f64::INFINITY, f64::min);
            let wide = gaps.filter(|&gap| width(gap).is_none_or(|width| width >= 1.5 * step));
            let ranks = wide.map(gap_rank);
            ranks.filter(|&rank| counts.count(rank) == 0).collect()
        };
        self.open_gaps.get_or_init(find).clone()
    }

    /// Returns the value that equals the constant, or else its gap and how far along the gap it lies. Where that cannot
    /// be interpolated, the constant is taken to lie halfway.
    pub fn locate(&self, constant: &Constant) -> DictionaryPosition {
        let gap = |index, fraction: Option<f64>| DictionaryPosition::Gap {
            index,
            fraction: fraction.unwrap_or(0.5),
        };
        match (constant.bytes().filter(|_| self.is_bytewise), constant) {
            (Some(bytes), _) => {
                let compare = |value: Value| value.text_bytes().as_deref().cmp(&Some(&bytes));
                match self.binary_search(0..self.values.len(), compare) {
                    Ok(index) => DictionaryPosition::Value(index),
                    Err(index) => gap(index, self.interpolate_bytes(index, &bytes)),
                }
            }
            (None, Constant::Typed(typed)) => match self.find(typed) {
                Ok(index) => DictionaryPosition::Value(index),
                Err(index) => gap(index, self.interpolate(index, typed)),
            },
            (None, Constant::Bytes(_)) => gap(0, None),
        }
    }

    /// Returns the index of the value that equals the constant, or as an error the index of its gap. The numbers settle
    /// nearly every search, so the type's comparison function is called only among values that round to the same one.
    fn find(&self, constant: &TypedConstant) -> Result<usize, usize> {
        let (value, comparison) = (constant.value, constant.comparison);
        let mut candidates = 0..self.values.len();
        if let Some(Measure { scale, number }) = constant.measure
            && self.scale == Some(scale)
        {
            let first = self.numbers.partition_point(|&n| n < number);
            let ties = self.numbers[first..].iter().take_while(|&&n| n == number);
            candidates = first..first + ties.count();
            if candidates.is_empty() {
                return Err(first);
            }
            let is_exact = |value| measure::is_exact(value, number);
            if is_exact(value) && is_exact(self.values.get(first)) {
                return Ok(first);
            }
            if comparison.is_none() {
                return self.binary_search(candidates, |other| measure::break_tie(other, value));
            }
        }
        let function = comparison.ok_or(0usize)?.function;
        with_comparator(function, self.collation, |compare| {
            self.binary_search(candidates, |other| compare(other, value))
        })
    }

    /// Searches a range of the values, as `slice::binary_search_by` would.
    fn binary_search(
        &self,
        mut candidates: Range<usize>,
        mut compare: impl FnMut(Value) -> Ordering,
    ) -> Result<usize, usize> {
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end);
            match compare(self.values.get(middle)) {
                Ordering::Less => candidates.start = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => candidates.end = middle,
            }
        }
        Err(candidates.start)
    }

    /// Compares two constants in the column's order.
    pub fn compare(&self, column: &LearnedColumn, left: &Constant, right: &Constant) -> Ordering {
        if self.is_bytewise
            && let Some((left, right)) = left.bytes().zip(right.bytes())
        {
            return left.cmp(&right);
        }
        let (Constant::Typed(left), Constant::Typed(right)) = (left, right) else {
            return Ordering::Equal;
        };
        if let Some((left, right)) = left.measure.zip(right.measure)
            && left.scale == right.scale
            && left.number != right.number
        {
            return left.number.total_cmp(&right.number);
        }
        if let Some((first, second)) = left.comparison.zip(right.comparison)
            && let Some(function) = column.order.compare_function(first.right, second.right)
        {
            return with_comparator(function, self.collation, |compare| {
                compare(left.value, right.value)
            });
        }
        measure::break_tie(left.value, right.value)
    }

    fn lower_end(&self, gap: usize) -> Option<f64> {
        self.numbers.get(gap.checked_sub(1)?).copied()
    }

    /// Returns how far along a gap a constant lies, from 0 to 1, if it is a number and both ends of the gap are known.
    fn interpolate(&self, gap: usize, constant: &TypedConstant) -> Option<f64> {
        let low = self.lower_end(gap)?;
        let width = self.numbers.get(gap).map(|high| high - low);
        Some((constant.measure?.number - low) / width.or(self.last_gap_width)?)
    }

    /// Returns how far along an inner gap a string lies, from 0 to 1. Much as in `convert_string_to_scalar`, the prefix
    /// that the gap's ends share is skipped, and the next six bytes are read as a number in base 256.
    fn interpolate_bytes(&self, gap: usize, bytes: &[u8]) -> Option<f64> {
        if !(1..self.values.len()).contains(&gap) {
            return None;
        }
        let (low, high) = (self.values.get(gap - 1), self.values.get(gap));
        let (low, high) = (&*low.text_bytes()?, &*high.text_bytes()?);
        let shared = low.iter().zip(high).take_while(|(a, b)| a == b).count();
        let number = |text: &[u8]| {
            let digits = (shared..shared + 6).map(|index| text.get(index).copied().unwrap_or(0));
            digits.fold(0.0, |sum, digit| sum * 256.0 + f64::from(digit))
        };
        Some((number(bytes) - number(low)) / (number(high) - number(low)))
    }
}
