//! A dictionary as values of its column's type, in which a query's constants can be found.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::rc::Rc;

use monom_models::limits;
use monom_models::query::{Gaps, Place, Point, Rank, ValueSet, gap_rank};
use monom_models::summary::{Dictionary, Marginal};
use monom_pipeline::database::READ_SETTINGS;
use pgrx::pg_sys;

use super::layout::Slot;
use crate::pg::datum::{Comparator, Kept, Scale, Value};
use crate::pg::{Oid, catalog, session};

/// Something to be found among a column's values.
pub enum Constant {
    Typed {
        value: Value,
        measure: Option<(Scale, f64)>,
        /// The function that compares the column with it, and the type that this takes it as.
        /// `None` if the column was converted to another number type.
        comparison: Option<(Oid, Oid)>,
    },
    /// A boundary in a column that sorts by bytes.
    Bytes(Vec<u8>),
}

impl Constant {
    pub fn new(value: Value, comparison: Option<(Oid, Oid)>) -> Self {
        Self::Typed {
            value,
            measure: value.measure(),
            comparison,
        }
    }

    fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Typed { value, .. } => value.text_bytes(),
            Self::Bytes(bytes) => Some(bytes),
        }
    }
}

pub struct Values {
    kept: Kept,
    pub(super) kind: Oid,
    pub(super) collation: Oid,
    measures: Option<(Scale, Vec<f64>)>,
    /// Text whose collation sorts by bytes, so that a prefix is a range.
    pub is_bytewise: bool,
    /// The measure of the gap after the last value, where that has one.
    pub beyond: Option<f64>,
    open_gaps: OnceCell<Rc<[Rank]>>,
}

impl Values {
    /// Fails if a value cannot be read or the order has changed, as a new collation version or a
    /// renamed enum label can bring about.
    pub fn parse(slot: &Slot, owner: Oid, dictionary: &Dictionary) -> Result<Self, String> {
        let function: Oid = slot
            .order
            .function([slot.order.input; 2])
            .ok_or("its type has no order")?;
        let read = || {
            let kept: Kept = Kept::parse(slot.kind, dictionary.iter());
            let mut comparator: Comparator = Comparator::new(function, slot.collation);
            let mut ascends = |kept: &Kept| {
                (1..kept.len()).all(|at| comparator.compare(kept.get(at - 1), kept.get(at)).is_lt())
            };
            let is_text: bool = matches!(slot.kind, pg_sys::TEXTOID | pg_sys::VARCHAROID)
                && catalog::is_deterministic(slot.collation);
            let is_bytewise: bool = is_text
                && (1..kept.len())
                    .all(|at| kept.get(at - 1).text_bytes() < kept.get(at).text_bytes())
                && ascends(&Kept::parse(
                    slot.kind,
                    [" b", "0", "B", "_", "a", "a b", "aa"].into_iter(),
                ));
            (is_bytewise || ascends(&kept)).then(|| Self::new(kept, slot, is_bytewise))
        };
        // These types read the same under any settings, and changing them costs more than reading.
        let is_plain: bool = matches!(
            slot.kind,
            pg_sys::INT2OID
                | pg_sys::INT4OID
                | pg_sys::INT8OID
                | pg_sys::FLOAT8OID
                | pg_sys::TEXTOID
        );
        let settings: &[(&str, &str)] = if is_plain { &[] } else { READ_SETTINGS };
        let values = session::with_scratch_memory(|| {
            session::attempt(|| session::restricted(owner, settings, read))
        })?;
        values.ok_or_else(|| "its values no longer sort as they did".to_owned())
    }

    /// `kept` must ascend.
    pub fn new(kept: Kept, slot: &Slot, is_bytewise: bool) -> Self {
        let measures: Option<Vec<(Scale, f64)>> = kept.iter().map(Value::measure).collect();
        let measures =
            measures.and_then(|all| Some((all.first()?.0, all.iter().map(|own| own.1).collect())));
        Self {
            kept,
            kind: slot.kind,
            collation: slot.collation,
            measures,
            is_bytewise,
            beyond: None,
            open_gaps: OnceCell::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.kept.len()
    }

    pub fn get(&self, index: usize) -> Value {
        self.kept.get(index)
    }

    pub fn gaps(&self) -> Gaps {
        if self.measures.is_some() || self.is_bytewise {
            Gaps::Measured
        } else {
            Gaps::Opaque
        }
    }

    /// The values that start with `prefix`, or with `whole` are it.
    pub fn matching(&self, prefix: &[u8], whole: bool) -> ValueSet {
        let matches = |index: &usize| {
            self.get(*index).text_bytes().is_some_and(|own| {
                if whole {
                    own == prefix
                } else {
                    own.starts_with(prefix)
                }
            })
        };
        // A point past every dictionary stands for the matches that this one lacks, so that the set is
        // never empty: a query must keep the same alternatives in the dictionaries of new values.
        ValueSet::any_of(
            (0..self.len())
                .filter(matches)
                .chain([limits::VALUES])
                .map(Point::value),
        )
    }

    /// The gaps in which a model's dictionary `counts` no rows, and that could hold a value. Values that
    /// are one step apart, like days or whole numbers, are taken to have none between them.
    pub fn open_gaps(&self, counts: &Marginal) -> Rc<[Rank]> {
        let find = || {
            let measures: &[f64] = self.measures.as_ref().map_or(&[], |own| &own.1);
            let width = |gap: usize| Some(measures.get(gap)? - measures.get(gap.checked_sub(1)?)?);
            let step: f64 = (0..self.len())
                .filter_map(width)
                .fold(f64::INFINITY, f64::min);
            let roomy =
                (0..=self.len()).filter(|&gap| width(gap).is_none_or(|own| own >= 1.5 * step));
            roomy
                .map(gap_rank)
                .filter(|&rank| counts.count(rank) == 0)
                .collect()
        };
        self.open_gaps.get_or_init(find).clone()
    }

    pub fn place(&self, constant: &Constant) -> Place {
        if self.is_bytewise
            && let Some(bytes) = constant.bytes()
        {
            let found = search(0, self.len(), |index| {
                self.get(index).text_bytes().cmp(&Some(bytes))
            });
            return found.map_or_else(
                |index| Place::Gap {
                    index,
                    along: self.along_bytes(index, bytes).unwrap_or(0.5),
                },
                Place::Value,
            );
        }
        let Constant::Typed {
            value,
            measure,
            comparison,
        } = constant
        else {
            return Place::Gap {
                index: 0,
                along: 0.5,
            };
        };
        let gap = |index: usize| Place::Gap {
            index,
            along: measure
                .and_then(|own| self.along(index, own.1))
                .unwrap_or(0.5),
        };
        // Measures settle nearly every search without a call into the server.
        let (mut low, mut high): (usize, usize) = (0, self.len());
        if let Some(((_, measures), (_, measure))) = self
            .measures
            .as_ref()
            .zip(*measure)
            .filter(|(own, other)| own.0 == other.0)
        {
            low = measures.partition_point(|&own| own < measure);
            high = low
                + measures[low..]
                    .iter()
                    .take_while(|&&own| own == measure)
                    .count();
            if low == high {
                return gap(low);
            }
            if value.is_measured_exactly(measure) && self.get(low).is_measured_exactly(measure) {
                return Place::Value(low);
            }
            if comparison.is_none() {
                return search(low, high, |index| self.get(index).break_tie(*value))
                    .map_or_else(gap, Place::Value);
            }
        }
        let Some((function, _)) = comparison else {
            return gap(0);
        };
        let mut comparator: Comparator = Comparator::new(*function, self.collation);
        search(low, high, |index| {
            comparator.compare(self.get(index), *value)
        })
        .map_or_else(gap, Place::Value)
    }

    /// The order of two constants of this column.
    pub fn compare(&self, slot: &Slot, left: &Constant, right: &Constant) -> Ordering {
        if self.is_bytewise
            && let Some((left, right)) = left.bytes().zip(right.bytes())
        {
            return left.cmp(right);
        }
        let (
            Constant::Typed {
                value: a,
                measure: of_a,
                comparison: as_a,
            },
            Constant::Typed {
                value: b,
                measure: of_b,
                comparison: as_b,
            },
        ) = (left, right)
        else {
            return Ordering::Equal;
        };
        match of_a.zip(*of_b).filter(|(of_a, of_b)| of_a.0 == of_b.0) {
            Some((of_a, of_b)) if of_a.1 != of_b.1 => of_a.1.total_cmp(&of_b.1),
            _ => {
                let function: Option<Oid> = as_a
                    .zip(*as_b)
                    .and_then(|(as_a, as_b)| slot.order.function([as_a.1, as_b.1]));
                function.map_or_else(
                    || a.break_tie(*b),
                    |function| Comparator::new(function, self.collation).compare(*a, *b),
                )
            }
        }
    }

    fn along(&self, index: usize, measure: f64) -> Option<f64> {
        let measures: &[f64] = &self.measures.as_ref()?.1;
        let low: f64 = measures[index.checked_sub(1)?];
        Some((measure - low) / measures.get(index).map(|high| high - low).or(self.beyond)?)
    }

    /// By the first bytes in which the gap's ends differ.
    fn along_bytes(&self, index: usize, bytes: &[u8]) -> Option<f64> {
        let [low, high] = [
            index.checked_sub(1)?,
            Some(index).filter(|&own| own < self.len())?,
        ]
        .map(|own| self.get(own));
        let (low, high): (&[u8], &[u8]) = (low.text_bytes()?, high.text_bytes()?);
        let shared: usize = low.iter().zip(high).take_while(|(a, b)| a == b).count();
        let number = |own: &[u8]| {
            (shared..shared + 6).fold(0.0, |sum, at| {
                sum * 256.0 + f64::from(own.get(at).copied().unwrap_or(0))
            })
        };
        Some((number(bytes) - number(low)) / (number(high) - number(low)))
    }
}

/// A binary search between two indexes, by how each one's value compares with the sought one.
fn search(
    mut low: usize,
    mut high: usize,
    mut compare: impl FnMut(usize) -> Ordering,
) -> Result<usize, usize> {
    while low < high {
        let middle: usize = low.midpoint(high);
        match compare(middle) {
            Ordering::Less => low = middle + 1,
            Ordering::Equal => return Ok(middle),
            Ordering::Greater => high = middle,
        }
    }
    Err(low)
}
