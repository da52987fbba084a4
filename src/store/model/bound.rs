//! A model bound to its table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use monom_models::table::{Column, TableModel};
use once_cell::sync::OnceCell;
use parking_lot::Mutex;
use pgrx::pg_sys::C_COLLATION_OID;

use super::column::{ColumnFinder, LearnedColumn, UnusableColumn};
use super::dictionary::TypedDictionary;
use super::file::{JoinFile, ParsedFile};
use super::layout::Layout;
use super::value_sample::ValueSampleCache;
use crate::drift::change::Change;
use crate::pg::access::{RelationSize, type_locks};
use crate::pg::backend::{Dependency, Invalidation, fallible};
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types;
use crate::pg::{Oid, catalog};
use crate::store::persist::binding::{Binding, has_learned_type};

/// Summing the counts of every partition is too slow to do for each plan.
const FAMILY_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct BoundModel {
    pub relation: Oid,
    pub file: Arc<ParsedFile>,
    pub binding: Binding,
    pub join_membership: Option<JoinMembership>,
    /// That of its own table.
    pub layout: Arc<Layout>,
    pub value_sample: ValueSampleCache,
    /// Besides those of its table.
    pub outdated_by: Vec<Invalidation>,
    /// The cache fills this at the first join that might use it.
    pub joins: OnceCell<Option<BoundJoins>>,
    columns: Vec<Result<LearnedColumn, UnusableColumn>>,
    dictionaries: Vec<OnceCell<Result<Arc<TypedDictionary>, UnusableColumn>>>,
    family_change: Mutex<Option<CheckedChange>>,
}

/// Which stored set of joins a table is in, and which of its tables it is.
#[derive(Clone)]
pub struct JoinMembership {
    pub set: String,
    pub position: usize,
}

/// The joins that a table takes part in.
pub struct BoundJoins {
    pub file: JoinFile,
    pub position: usize,
    pub keys: Vec<BoundKey>,
    pub unusable_keys: Vec<UnusableColumn>,
}

/// One of the table's keys that some join uses.
pub struct BoundKey {
    /// Its place in the join model.
    pub key: usize,
    /// The keys that it can be joined to have the same.
    pub label: usize,
    pub attnums: Vec<i16>,
}

#[derive(Clone, Copy)]
struct CheckedChange {
    at: Instant,
    change: Change,
}

impl BoundModel {
    pub fn new(
        relation: Oid,
        file: Arc<ParsedFile>,
        binding: Binding,
        join_place: Option<JoinMembership>,
    ) -> Result<Self, String> {
        let class = catalog::class(relation).ok_or("the table is gone")?;
        let mut finder = ColumnFinder {
            relation,
            binding: &binding,
            dependencies: Vec::new(),
        };
        let described = file.table()?.description.columns.iter().enumerate();
        let columns: Vec<_> = described
            .map(|(index, column)| finder.find(index, column))
            .collect();
        let sources = columns
            .iter()
            .map(|column| Some(column.as_ref().ok()?.source.clone()))
            .collect();
        Ok(Self {
            relation,
            layout: Arc::new(Layout::new(relation, class, sources)),
            outdated_by: finder
                .dependencies
                .into_iter()
                .map(Dependency::invalidation)
                .collect(),
            value_sample: ValueSampleCache::new(columns.len()),
            joins: OnceCell::new(),
            dictionaries: columns.iter().map(|_| OnceCell::new()).collect(),
            family_change: Mutex::default(),
            columns,
            file,
            binding,
            join_membership: join_place,
        })
    }

    pub fn model(&self) -> &TableModel {
        self.file.table().expect("checked when the model was bound")
    }

    /// Panics for a lost column, which no layout leads to.
    pub fn column(&self, column: usize) -> &LearnedColumn {
        self.columns[column]
            .as_ref()
            .ok()
            .expect("a lost column is never read")
    }

    /// Parsed when first needed. `None` if the column is lost, or that cannot be done just now.
    pub fn dictionary(&self, column: usize) -> Option<&TypedDictionary> {
        let cell = &self.dictionaries[column];
        if cell.get().is_none() {
            let _locks =
                type_locks::take(self.columns[column].iter().map(|learned| learned.type_oid))?;
            let _ = cell.set(fallible::try_load(|| self.parse_dictionary(column))?);
        }
        cell.get()?.as_deref().ok()
    }

    fn parse_dictionary(&self, index: usize) -> Result<Arc<TypedDictionary>, UnusableColumn> {
        let column = self.columns[index]
            .as_ref()
            .map_err(UnusableColumn::clone)?;
        let known = self.file.dictionaries.lock().get(&index).cloned();
        if let Some(known) = known.filter(|known| known.is_of(column)) {
            return Ok(known);
        }
        let name = &self.model().description.columns[index].name;
        let parsed = TypedDictionary::parse(column, &self.model().dictionaries()[index]);
        let parsed = Arc::new(parsed.map_err(|why| format!("\"{name}\" does not fit: {why}"))?);
        if is_built_in(column.type_oid) {
            self.file.dictionaries.lock().insert(index, parsed.clone());
        }
        Ok(parsed)
    }

    /// Why a column does not serve, if it does not. This reads its dictionary, unless that was read here
    /// at training and nothing can have changed its order.
    pub fn why_unusable(&self, column: usize) -> Option<&UnusableColumn> {
        let has_fixed_order = |learned: &LearnedColumn| {
            is_built_in(learned.type_oid)
                && [Oid::INVALID, C_COLLATION_OID].contains(&learned.collation)
        };
        if self.binding.baseline.is_comparable()
            && self.columns[column].as_ref().is_ok_and(has_fixed_order)
        {
            return None;
        }
        self.dictionary(column);
        self.dictionaries[column].get()?.as_ref().err()
    }

    /// Whether no column is left.
    pub fn has_no_usable_column(&self) -> bool {
        self.columns.iter().all(Result::is_err) && !self.columns.is_empty()
    }

    pub fn files(&self) -> impl Iterator<Item = &Arc<ParsedFile>> {
        let joins = self.joins.get().and_then(Option::as_ref);
        std::iter::once(&self.file).chain(joins.map(|joins| joins.file.parsed()))
    }

    /// `None` if the file does not hold joins of this model.
    pub fn bind_joins(&self, file: Arc<ParsedFile>, position: usize) -> Option<BoundJoins> {
        let file = JoinFile::new(file)?;
        let schema = file.schema();
        schema
            .tables
            .get(position)?
            .fits(self.model().summary())
            .then_some(())?;
        let (mut keys, mut losses) = (Vec::new(), Vec::new());
        for (key, label) in schema.key_classes(|_| true).into_iter().enumerate() {
            let Some(label) = label.filter(|_| schema.keys[key].table == position) else {
                continue;
            };
            match schema.keys[key]
                .columns
                .iter()
                .map(|column| self.key_attnum(column))
                .collect()
            {
                Ok(numbers) => keys.push(BoundKey {
                    key,
                    label,
                    attnums: numbers,
                }),
                Err(reason) => losses.push(UnusableColumn::from(reason)),
            }
        }
        Some(BoundJoins {
            file,
            position,
            keys,
            unusable_keys: losses,
        })
    }

    /// The number of a column that is part of a join's key.
    pub fn key_attnum(&self, column: &Column) -> Result<i16, String> {
        let attribute = self.binding.attribute(self.relation, &column.name)?;
        has_learned_type(column, types::base_type(attribute.type_oid)).map(|()| attribute.attnum)
    }

    /// How the table has changed, given its `size`. A family's change may be a second old, and is
    /// `None` if it cannot be worked out just now.
    pub fn recent_change(&self, size: impl FnOnce() -> RelationSize) -> Option<Change> {
        if !self.binding.baseline.has_children {
            return Some(self.change(size()));
        }
        let checked = *self.family_change.lock();
        let is_due = checked.is_none_or(|checked| checked.at.elapsed() >= FAMILY_CHECK_INTERVAL);
        // The members are not locked, and may be dropped as they are counted.
        let check = || fallible::try_load(|| self.change(RelationSize::default()));
        is_due
            .then(check)
            .flatten()
            .or(checked.map(|checked| checked.change))
    }

    pub fn change(&self, size: RelationSize) -> Change {
        let model_rows = self.model().description.rows as f64;
        let change =
            self.binding
                .baseline
                .change(self.relation, self.layout.class, size, model_rows);
        if self.binding.baseline.has_children {
            *self.family_change.lock() = Some(CheckedChange {
                at: Instant::now(),
                change,
            });
        }
        change
    }
}
