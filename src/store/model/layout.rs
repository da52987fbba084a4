//! Where a model's columns are in one relation: its table, or a partition or child of that table.

use std::any::Any;
use std::ffi::CString;
use std::sync::Arc;

use monom_models::query::ValueSet;
use once_cell::sync::OnceCell;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::column::{ColumnSource, Trees};
use crate::pg::access::PartitionBound;
use crate::pg::base::memory;
use crate::pg::catalog::Class;
use crate::pg::nodes::{Expr, tree};
use crate::pg::{Oid, catalog};

/// The constraints that every row of a relation meets, and its siblings' rows may not.
pub enum Constraints {
    Partition(Vec<PartitionBound>),
    /// Simplified trees of the CHECK constraints that call only built-in, immutable functions.
    Checks(Vec<CString>),
}

/// One relation's columns for a model, and what estimates have cached about the relation.
pub struct Layout {
    pub relation: Oid,
    pub class: Class,
    /// An entry for each of the model's columns, which is `None` if the column is unusable.
    pub sources: Vec<Option<ColumnSource>>,
    /// The model's column for each `attnum`.
    by_attnum: Vec<Option<usize>>,
    pub constraints: OnceCell<Constraints>,
    /// The model's values that hash to this partition, by the bound's index among the constraints.
    pub hashed_here: Mutex<FxHashMap<usize, ValueSet>>,
    pub page_sample: CacheSlot,
    /// One slot for the relation with its children, and one for its own rows as a child. Each is there twice: without
    /// a page sample and with one.
    pub new_rows: [[CacheSlot; 2]; 2],
}

/// Holds one value of a type from a layer above the store, and drops it together with the model.
#[derive(Default)]
pub struct CacheSlot(Mutex<Option<Arc<dyn Any + Send + Sync>>>);

impl CacheSlot {
    pub fn get<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.0.lock().clone()?.downcast().ok()
    }

    pub fn set<T: Any + Send + Sync>(&self, value: T) -> Arc<T> {
        let value = Arc::new(value);
        *self.0.lock() = Some(value.clone());
        value
    }
}

impl Layout {
    pub fn new(relation: Oid, class: Class, sources: Vec<Option<ColumnSource>>) -> Self {
        let mut by_attnum = vec![None; class.natts as usize + 1];
        for (column, source) in sources.iter().enumerate() {
            if let Some(source) = source.as_ref().filter(|source| source.expression.is_none())
                && let Some(entry) = by_attnum.get_mut(source.attnums[0] as usize)
            {
                *entry = Some(column);
            }
        }
        Self {
            relation,
            class,
            sources,
            by_attnum,
            constraints: OnceCell::new(),
            hashed_here: Mutex::default(),
            page_sample: CacheSlot::default(),
            new_rows: Default::default(),
        }
    }

    /// Returns the layout of a relation that inherits this one's columns, perhaps under other `attnum`s.
    pub fn of_child(&self, child: Oid) -> Option<Self> {
        let in_child = |attnum: i16| {
            let inherited = catalog::attribute(self.relation, attnum)?;
            let found = catalog::attribute_named(child, &inherited.name)?;
            (found.type_oid == inherited.type_oid && found.collation == inherited.collation)
                .then_some(found.attnum)
        };
        let renumbered = |tree: &CString| {
            memory::with_current(|memory| {
                Some(tree::renumber_vars(Expr::deserialise(tree, memory), 1, in_child)?.serialise())
            })
        };
        let source_in_child = |source: &Option<ColumnSource>| {
            let mut source = source.clone()?;
            if let Some(trees) = &mut source.expression {
                trees.written = renumbered(&trees.written)?;
                trees.simplified = renumbered(&trees.simplified)?;
            }
            for attnum in &mut source.attnums {
                *attnum = in_child(*attnum)?;
            }
            Some(source)
        };
        let sources = self.sources.iter().map(source_in_child).collect();
        Some(Self::new(child, catalog::class(child)?, sources))
    }

    /// Returns the model's column for one of the relation's.
    pub fn column(&self, attnum: i16) -> Option<usize> {
        *self.by_attnum.get(usize::try_from(attnum).ok()?)?
    }

    /// Returns the model's column for the first learned expression whose trees pass a test.
    pub fn expression(&self, is_sought: impl Fn(&Trees) -> bool) -> Option<usize> {
        let trees = |column: usize| self.sources[column].as_ref()?.expression.as_ref();
        (0..self.sources.len()).find(|&column| trees(column).is_some_and(&is_sought))
    }

    /// Returns a bit for each of the model's columns that reads any of the relation's `attnums`.
    pub fn columns_reading(&self, attnums: &[i16]) -> u64 {
        let reads_any =
            |source: &ColumnSource| source.attnums.iter().any(|attnum| attnums.contains(attnum));
        let reading = (0..self.sources.len())
            .filter(|&column| self.sources[column].as_ref().is_some_and(reads_any));
        reading.fold(0, |bits, column| bits | 1 << column)
    }
}
