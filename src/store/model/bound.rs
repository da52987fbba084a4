//! A stored model, bound to the present columns and types of its table.

use std::sync::Arc;

use monom_models::table::{Column, TableModel};
use once_cell::sync::OnceCell;
use pgrx::pg_sys::C_COLLATION_OID;

use super::column::{ColumnFinder, LearnedColumn, UnusableColumn};
use super::dictionary::TypedDictionary;
use super::file::{JoinFile, ParsedFile};
use super::layout::{CacheSlot, Layout};
use super::value_sample::ValueSampleCache;
use crate::pg::access::type_locks;
use crate::pg::backend::{Dependency, Invalidation, fallible};
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types;
use crate::pg::{Oid, catalog};
use crate::store::persist::binding::{Binding, has_learned_type};

pub struct BoundModel {
    pub relation: Oid,
    pub file: Arc<ParsedFile>,
    pub binding: Binding,
    pub join_membership: Option<JoinMembership>,
    /// Where the model's columns are in its own table.
    pub layout: Arc<Layout>,
    pub value_sample: ValueSampleCache,
    /// The catalog changes that invalidate this binding, besides any change to the table itself.
    pub outdated_by: Vec<Invalidation>,
    /// The model's joins, which the cache reads for the first query that might use them.
    pub joins: OnceCell<Option<BoundJoins>>,
    columns: Vec<Result<LearnedColumn, UnusableColumn>>,
    dictionaries: Vec<OnceCell<Result<Arc<TypedDictionary>, UnusableColumn>>>,
    /// The change last measured in the table's inheritance tree.
    pub tree_change: CacheSlot,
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
    /// The key's index in the join model.
    pub key: usize,
    /// The group of all the keys that this one can be joined to.
    pub key_group: usize,
    pub attnums: Vec<i16>,
}

impl BoundModel {
    pub fn new(
        relation: Oid,
        file: Arc<ParsedFile>,
        binding: Binding,
        join_membership: Option<JoinMembership>,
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
        let source = |column: &Result<LearnedColumn, _>| Some(column.as_ref().ok()?.source.clone());
        let sources = columns.iter().map(source).collect();
        let dependencies = finder.dependencies.into_iter();
        Ok(Self {
            relation,
            layout: Arc::new(Layout::new(relation, class, sources)),
            outdated_by: dependencies.map(Dependency::invalidation).collect(),
            value_sample: ValueSampleCache::new(columns.len()),
            joins: OnceCell::new(),
            dictionaries: columns.iter().map(|_| OnceCell::new()).collect(),
            tree_change: CacheSlot::default(),
            columns,
            file,
            binding,
            join_membership,
        })
    }

    pub fn model(&self) -> &TableModel {
        self.file.table().expect("checked when the model was bound")
    }

    /// Returns the table's rows at training.
    pub fn rows(&self) -> f64 {
        self.model().description.rows as f64
    }

    /// Returns a learned column. Panics for an unusable one, which no layout leads to.
    pub fn column(&self, column: usize) -> &LearnedColumn {
        let learned = self.columns[column].as_ref().ok();
        learned.expect("an unusable column is never read")
    }

    /// Returns a column's dictionary, parsing it when first needed. Returns `None` if the column is unusable, or
    /// nothing can be loaded just now.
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

    /// Returns why a column is unusable, if it is. This parses its dictionary, unless the model was trained in this
    /// database and nothing can have changed the values' order.
    pub fn why_unusable(&self, column: usize) -> Option<&UnusableColumn> {
        let has_fixed_order = |learned: &LearnedColumn| {
            is_built_in(learned.type_oid)
                && [Oid::INVALID, C_COLLATION_OID].contains(&learned.collation)
        };
        if self.binding.baseline.was_trained_here()
            && self.columns[column].as_ref().is_ok_and(has_fixed_order)
        {
            return None;
        }
        self.dictionary(column);
        self.dictionaries[column].get()?.as_ref().err()
    }

    pub fn has_no_usable_column(&self) -> bool {
        self.columns.iter().all(Result::is_err) && !self.columns.is_empty()
    }

    /// Returns the model's file, and that of its joins if it has been read.
    pub fn files(&self) -> impl Iterator<Item = &Arc<ParsedFile>> {
        let joins = self.joins.get().and_then(Option::as_ref);
        std::iter::once(&self.file).chain(joins.map(|joins| joins.file.parsed()))
    }

    /// Binds the keys of the table at `position` in a file of joins. Returns `None` if that table is not this model's.
    pub fn bind_joins(&self, file: Arc<ParsedFile>, position: usize) -> Option<BoundJoins> {
        let file = JoinFile::new(file)?;
        let schema = file.schema();
        if !schema.tables.get(position)?.fits(self.model().summary()) {
            return None;
        }
        let (mut keys, mut unusable_keys) = (Vec::new(), Vec::new());
        for (key, class) in schema.key_classes(|_| true).into_iter().enumerate() {
            let Some(key_group) = class.filter(|_| schema.keys[key].table == position) else {
                continue;
            };
            let columns = schema.keys[key].columns.iter();
            match columns.map(|column| self.key_attnum(column)).collect() {
                Ok(attnums) => keys.push(BoundKey {
                    key,
                    key_group,
                    attnums,
                }),
                Err(reason) => unusable_keys.push(UnusableColumn::from(reason)),
            }
        }
        Some(BoundJoins {
            file,
            position,
            keys,
            unusable_keys,
        })
    }

    /// Returns the `attnum` of a column in a join key, or why the column is unusable.
    pub fn key_attnum(&self, column: &Column) -> Result<i16, String> {
        let attribute = self.binding.attribute(self.relation, &column.name)?;
        has_learned_type(column, types::base_type(attribute.type_oid)).map(|()| attribute.attnum)
    }
}
