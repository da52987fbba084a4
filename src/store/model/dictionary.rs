//! A dictionary as values of its column's type, in which a query's constants can be found.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use monom_models::limits;
use monom_models::query::{DictionaryPosition, Gaps, Point, Rank, ValueSet, gap_rank};
use monom_models::summary::{Dictionary, Marginal};
use monom_pipeline::database::READ_SETTINGS;
use once_cell::sync::OnceCell;
use pgrx::pg_sys;

use super::column::{CompareFunction, LearnedColumn};
use super::result_cache::{ResultCache, Truths};
use crate::pg::Oid;
use crate::pg::backend::{fallible, session};
use crate::pg::base::memory;
use crate::pg::catalog::{Comparator, Measure, OwnedValues, Scale, Value, input, measure, types};

/// A collation that sorts these in this order is taken to sort all text by its bytes.
const IN_BYTE_ORDER: [&str; 7] = [" b", "0", "B", "_", "a", "a b", "aa"];
/// Where a constant is taken to lie in a gap that cannot be measured.
const HALFWAY: f64 = 0.5;

/// Something to be found among a column's values.
pub enum Constant<'a> {
    Typed(TypedConstant<'a>),
    /// A boundary in a column that sorts by bytes.
    Bytes(Vec<u8>),
}

pub struct TypedConstant<'a> {
    value: Value<'a>,
    measure: Option<Measure>,
    /// `None` if the column was converted to another number type.
    comparison: Option<CompareFunction>,
}

impl<'a> Constant<'a> {
    pub fn new(value: Value<'a>, comparison: Option<CompareFunction>) -> Self {
        Self::Typed(TypedConstant {
            value,
            measure: measure::of(value),
            comparison,
        })
    }

    fn bytes(&self) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Typed(typed) => typed.value.text_bytes(),
            Self::Bytes(bytes) => Some(bytes.into()),
        }
    }
}

struct Measures {
    scale: Scale,
    numbers: Vec<f64>,
}

pub struct TypedDictionary {
    /// Ascending.
    pub values: OwnedValues,
    kind: Oid,
    collation: Oid,
    measures: Option<Measures>,
    /// Text whose collation sorts by bytes, so that a prefix is a range.
    pub is_bytewise: bool,
    /// The width of the gap after the last value, where that has one.
    pub last_gap_width: Option<f64>,
    /// What recent formulas gave for NULL and then for each value.
    pub results: ResultCache<Truths>,
    open_gaps: OnceCell<Arc<[Rank]>>,
}

impl TypedDictionary {
    /// Fails if a value cannot be read or the order has changed, as a new collation version or a
    /// renamed enum label can bring about.
    pub fn parse(column: &LearnedColumn, dictionary: &Dictionary) -> Result<Self, String> {
        let read = || {
            let values = input::parse(column.type_oid, dictionary.iter());
            let mut comparator = Comparator::new(column.own_comparison.function, column.collation);
            let mut ascend = |values: &OwnedValues| {
                values
                    .iter()
                    .is_sorted_by(|&low, &high| comparator.compare(low, high).is_lt())
            };
            let is_bytewise = matches!(column.type_oid, pg_sys::TEXTOID | pg_sys::VARCHAROID)
                && types::is_deterministic(column.collation)
                && values
                    .iter()
                    .is_sorted_by(|low, high| low.text_bytes() < high.text_bytes())
                && ascend(&input::parse(column.type_oid, IN_BYTE_ORDER.into_iter()));
            (is_bytewise || ascend(&values)).then(|| Self::new(values, column, is_bytewise))
        };
        // These types read the same under any settings, and changing them costs more than reading.
        let is_plain = matches!(
            column.type_oid,
            pg_sys::INT2OID
                | pg_sys::INT4OID
                | pg_sys::INT8OID
                | pg_sys::FLOAT8OID
                | pg_sys::TEXTOID
        );
        let settings = if is_plain { &[] } else { READ_SETTINGS };
        let parsed =
            memory::with_scratch(|_| fallible::attempt(|| session::with_settings(settings, read)));
        // PostgreSQL's message would quote a value.
        let parsed = parsed.map_err(|_| "its values can no longer be read")?;
        parsed.ok_or_else(|| "its values no longer sort as they did".to_owned())
    }

    /// `values` must ascend.
    pub fn new(values: OwnedValues, column: &LearnedColumn, is_bytewise: bool) -> Self {
        let measures: Option<Vec<_>> = values.iter().map(measure::of).collect();
        let measures = measures.and_then(|all| {
            Some(Measures {
                scale: all.first()?.scale,
                numbers: all.iter().map(|measure| measure.number).collect(),
            })
        });
        Self {
            values,
            kind: column.type_oid,
            collation: column.collation,
            measures,
            is_bytewise,
            last_gap_width: None,
            results: ResultCache::default(),
            open_gaps: OnceCell::new(),
        }
    }

    pub fn is_of(&self, column: &LearnedColumn) -> bool {
        self.kind == column.type_oid && self.collation == column.collation
    }

    pub fn gaps(&self) -> Gaps {
        if self.measures.is_some() || self.is_bytewise {
            Gaps::Measured
        } else {
            Gaps::Unmeasured
        }
    }

    /// The values that start with `prefix`, or with `is_whole` are it.
    pub fn matching(&self, prefix: &[u8], is_whole: bool) -> ValueSet {
        let matches = |text: &[u8]| {
            if is_whole {
                text == prefix
            } else {
                text.starts_with(prefix)
            }
        };
        let matching = (0..self.values.len()).filter(|&index| {
            self.values
                .get(index)
                .text_bytes()
                .is_some_and(|text| matches(&text))
        });
        // A point past every dictionary stands for the matches that this one lacks, so that the set is
        // never empty: a query must keep the same alternatives in the dictionaries of new values.
        ValueSet::any_of(matching.chain([limits::VALUES]).map(Point::value))
    }

    /// The gaps in which a model's dictionary `counts` no rows, and that could hold a value. Values that
    /// are one step apart, like days or whole numbers, are taken to have none between them.
    pub fn open_gaps(&self, counts: &Marginal) -> Arc<[Rank]> {
        let find = || {
            let numbers = self
                .measures
                .as_ref()
                .map_or(&[][..], |measures| &measures.numbers);
            let width = |gap: usize| Some(numbers.get(gap)? - numbers.get(gap.checked_sub(1)?)?);
            let step = (0..self.values.len())
                .filter_map(width)
                .fold(f64::INFINITY, f64::min);
            let roomy = (0..=self.values.len())
                .filter(|&gap| width(gap).is_none_or(|width| width >= 1.5 * step));
            roomy
                .map(gap_rank)
                .filter(|&rank| counts.count(rank) == 0)
                .collect()
        };
        self.open_gaps.get_or_init(find).clone()
    }

    /// The value that equals the constant, or else the gap that it lies in.
    pub fn locate(&self, constant: &Constant) -> DictionaryPosition {
        match (constant.bytes().filter(|_| self.is_bytewise), constant) {
            (Some(bytes), _) => {
                let gap = |index| DictionaryPosition::Gap {
                    index,
                    fraction: self.along_bytes(index, &bytes).unwrap_or(HALFWAY),
                };
                self.search(0..self.values.len(), |value| {
                    value.text_bytes().as_deref().cmp(&Some(&bytes))
                })
                .map_or_else(gap, DictionaryPosition::Value)
            }
            (None, Constant::Typed(typed)) => {
                let along = |index| self.along(index, typed.measure?.number);
                let gap = |index| DictionaryPosition::Gap {
                    index,
                    fraction: along(index).unwrap_or(HALFWAY),
                };
                self.find(typed).map_or_else(gap, DictionaryPosition::Value)
            }
            (None, Constant::Bytes(_)) => DictionaryPosition::Gap {
                index: 0,
                fraction: HALFWAY,
            },
        }
    }

    /// As a binary search answers. Measures settle nearly every one without a call into the server.
    fn find(
        &self,
        &TypedConstant {
            value,
            measure,
            comparison,
        }: &TypedConstant,
    ) -> Result<usize, usize> {
        let mut candidates = 0..self.values.len();
        if let (Some(Measures { scale, numbers }), Some(measure)) = (&self.measures, measure)
            && *scale == measure.scale
        {
            let first = numbers.partition_point(|&number| number < measure.number);
            candidates = first
                ..first
                    + numbers[first..]
                        .iter()
                        .take_while(|&&number| number == measure.number)
                        .count();
            if candidates.is_empty() {
                return Err(first);
            }
            if [value, self.values.get(first)]
                .iter()
                .all(|&value| measure::is_exact(value, measure.number))
            {
                return Ok(first);
            }
            if comparison.is_none() {
                return self.search(candidates, |candidate| measure::break_tie(candidate, value));
            }
        }
        let mut comparator = Comparator::new(comparison.ok_or(0usize)?.function, self.collation);
        self.search(candidates, |candidate| comparator.compare(candidate, value))
    }

    /// A binary search, by how each candidate compares with the sought value.
    fn search(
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

    /// The order of two constants of this column.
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
        let function = || {
            column
                .order
                .compare_function(left.comparison?.right, right.comparison?.right)
        };
        match function() {
            Some(function) => {
                Comparator::new(function, self.collation).compare(left.value, right.value)
            }
            None => measure::break_tie(left.value, right.value),
        }
    }

    /// How far along a gap a number lies, from 0 to 1.
    fn along(&self, gap: usize, number: f64) -> Option<f64> {
        let numbers = &self.measures.as_ref()?.numbers;
        let low = numbers[gap.checked_sub(1)?];
        Some(
            (number - low)
                / numbers
                    .get(gap)
                    .map(|high| high - low)
                    .or(self.last_gap_width)?,
        )
    }

    /// The same, by the first bytes in which the gap's ends differ.
    fn along_bytes(&self, gap: usize, bytes: &[u8]) -> Option<f64> {
        (1..self.values.len()).contains(&gap).then_some(())?;
        let (low, high) = (self.values.get(gap - 1), self.values.get(gap));
        let (low, high) = (&*low.text_bytes()?, &*high.text_bytes()?);
        let shared = low
            .iter()
            .zip(high)
            .take_while(|(low, high)| low == high)
            .count();
        let number = |text: &[u8]| {
            (shared..shared + 6).fold(0.0, |sum, at| {
                sum * 256.0 + f64::from(text.get(at).copied().unwrap_or(0))
            })
        };
        Some((number(bytes) - number(low)) / (number(high) - number(low)))
    }
}
