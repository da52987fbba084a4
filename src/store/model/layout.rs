//! Where a model's columns are in one relation: its table, or a partition or child of that.

use std::ffi::CString;
use std::sync::Arc;
use std::time::{Duration, Instant};

use monom_models::query::ValueSet;
use once_cell::sync::OnceCell;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::column::{ColumnSource, Trees};
use crate::drift::mixture::NewValueMixture;
use crate::drift::page_sample::PageSample;
use crate::pg::access::{OwnTransaction, PartitionBound};
use crate::pg::base::memory;
use crate::pg::catalog::Class;
use crate::pg::nodes::{Expr, tree};
use crate::pg::{Oid, catalog};

/// What every row of a relation meets, and its siblings' rows may not.
pub enum Constraints {
    Partition(Vec<PartitionBound>),
    /// Simplified trees of the CHECK constraints that call only built-in, immutable functions.
    Checks(Vec<CString>),
}

pub struct Layout {
    pub relation: Oid,
    pub class: Class,
    /// For each of the model's columns; `None` if it is lost.
    pub sources: Vec<Option<ColumnSource>>,
    /// The model's column for each column number.
    by_number: Vec<Option<usize>>,
    // The estimator works these out when it first needs them.
    pub constraints: OnceCell<Constraints>,
    /// The model's values that hash to this partition, by the bound's place among the constraints.
    pub hashed_here: Mutex<FxHashMap<usize, ValueSet>>,
    pub mixture: Mutex<Option<Arc<NewValueMixture>>>,
    pub sample: Mutex<Option<KeptSample>>,
}

/// The last sample of the relation's pages, with what was known of its change then.
#[derive(Clone)]
pub struct KeptSample {
    /// `None` if they could not be read.
    pub sample: Option<Arc<PageSample>>,
    pub changed: f64,
    /// A count that rises as the relation itself is written.
    pub writes: f64,
    pub pages: u32,
    pub writer: Option<OwnTransaction>,
    pub taken: Instant,
    pub took: Duration,
}

impl Layout {
    pub fn new(relation: Oid, class: Class, sources: Vec<Option<ColumnSource>>) -> Self {
        let mut by_number = vec![None; class.natts as usize + 1];
        for (column, source) in sources.iter().enumerate() {
            if let Some(ColumnSource {
                attnums: reads,
                expression: None,
            }) = source
                && let Some(place) = by_number.get_mut(reads[0] as usize)
            {
                *place = Some(column);
            }
        }
        Self {
            relation,
            class,
            sources,
            by_number,
            constraints: OnceCell::new(),
            hashed_here: Mutex::default(),
            mixture: Mutex::default(),
            sample: Mutex::default(),
        }
    }

    /// The layout of a relation that inherits this one's columns, perhaps under other numbers.
    pub fn of_child(&self, child: Oid) -> Option<Self> {
        let in_child = |number: i16| {
            let inherited = catalog::attribute(self.relation, number)?;
            let found = catalog::attribute_named(child, &inherited.name)?;
            (found.type_oid == inherited.type_oid && found.collation == inherited.collation)
                .then_some(found.attnum)
        };
        let renumbered = |tree: &CString| {
            memory::with_current(|memory| {
                Some(tree::renumber_vars(Expr::deserialise(tree, memory), 1, in_child)?.serialise())
            })
        };
        let source_in_child = |source: &ColumnSource| {
            let expression = match &source.expression {
                Some(trees) => Some(Trees {
                    written: renumbered(&trees.written)?,
                    simplified: renumbered(&trees.simplified)?,
                }),
                None => None,
            };
            Some(ColumnSource {
                attnums: source
                    .attnums
                    .iter()
                    .map(|&number| in_child(number))
                    .collect::<Option<_>>()?,
                expression,
            })
        };
        let sources = self
            .sources
            .iter()
            .map(|source| source_in_child(source.as_ref()?))
            .collect();
        Some(Self::new(child, catalog::class(child)?, sources))
    }

    /// The model's column for one of the relation's.
    pub fn column(&self, number: i16) -> Option<usize> {
        *self.by_number.get(usize::try_from(number).ok()?)?
    }

    /// The model's column for the first expression whose trees pass a test.
    pub fn expression(&self, is_sought: impl Fn(&Trees) -> bool) -> Option<usize> {
        let trees = |source: &'_ Option<ColumnSource>| {
            source
                .as_ref()
                .and_then(|source| source.expression.as_ref())
                .is_some_and(&is_sought)
        };
        self.sources.iter().position(trees)
    }

    /// A bit for each of the model's columns that reads any of the relation's.
    pub fn columns_reading(&self, numbers: &[i16]) -> u64 {
        let reads_any =
            |source: &ColumnSource| source.attnums.iter().any(|number| numbers.contains(number));
        let reading = (0..self.sources.len())
            .filter(|&column| self.sources[column].as_ref().is_some_and(reads_any));
        reading.fold(0, |bits, column| bits | 1 << column)
    }
}
