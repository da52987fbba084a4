//! Which model, if any, may serve a relation of a query.

use std::sync::Arc;

use monom_models::query::{Alternatives, Query, Selection, ValueSet};
use monom_models::summary::Marginal;
use monom_models::table::TableModel;

use super::fallback::Fallback;
use crate::drift::change::Change;
use crate::drift::page_sample::PageSample;
use crate::drift::sampling::Served;
use crate::pg::access::RelationSize;
use crate::pg::access::relation::ASSUMED_PAGES;
use crate::pg::backend::privileges;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Rel, Root, TableEntry};
use crate::pg::{Oid, catalog};
use crate::settings;
use crate::store::model::bound::BoundModel;
use crate::store::model::cache;
use crate::store::model::cache::StoredModel;
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::layout::Layout;

/// A stale model stands aside once this share of the table is new, or the table is down to this share.
const MOST_NEW: f64 = 0.8;
const LEAST_LEFT: f64 = 0.1;

#[derive(Clone)]
pub struct ServingModel {
    pub bound: Arc<BoundModel>,
    /// That of the query's relation.
    pub layout: Arc<Layout>,
    /// That of the model's table.
    pub change: Change,
    /// The same, with every update of a row counted.
    counted_change: Change,
    /// The model is of a larger table, of which this relation is a part.
    pub is_child: bool,
}

impl ServingModel {
    /// The relation's model, or why there is none or it must stand aside.
    pub fn find(root: Root, rel: Rel) -> Result<Self, Fallback> {
        let table = root.table(rel).ok_or(Fallback::NoModel)?;
        let StoredModel::Bound(bound) = nearest(root, rel, table).ok_or(Fallback::NoModel)? else {
            return Err(Fallback::Unusable);
        };
        let is_own = bound.relation == table.relation;
        let lacks_children = bound.binding.baseline.has_children && !table.is_parent;
        if bound.has_no_usable_column() {
            return Err(Fallback::Unusable);
        } else if table.is_sampled {
            return Err(Fallback::TableSample);
        } else if is_own && lacks_children && root.parent_of(rel).is_none() {
            return Err(Fallback::OnlyParent);
        }
        let change = bound
            .recent_change(|| table_size(root, rel, &bound))
            .ok_or(Fallback::NotLoaded)?;
        let layout = cache::layout(&bound, table.relation).ok_or(Fallback::NotLoaded)?;
        let mut serving = Self {
            bound,
            layout,
            change,
            counted_change: change,
            is_child: !is_own || lacks_children,
        };
        serving.change = serving.served(rel).distinct_change(|| root.open(rel));
        if serving.change.is_stale() && !serving.outlasts_change(root, rel, table) {
            return Err(Fallback::Stale);
        }
        Ok(serving)
    }

    /// A stale model serves for as long as it knows a fair part of the table, and the rest can be sampled.
    fn outlasts_change(&self, root: Root, rel: Rel, table: TableEntry) -> bool {
        let Change { rows, added, .. } = self.change;
        let is_known = |sample: Arc<PageSample>| {
            self.is_child || !sample.is_whole || sample.new_rows <= MOST_NEW * sample.rows()
        };
        !settings::is_stale_fraction_set()
            && added <= MOST_NEW * rows
            && rows >= LEAST_LEFT * self.model().description.rows as f64
            && (table.is_parent || self.sample(root, rel).is_some_and(is_known))
    }

    /// A sample of the relation as it is now, if it has changed.
    pub fn sample(&self, root: Root, rel: Rel) -> Option<Arc<PageSample>> {
        root.table(rel).filter(|table| !table.is_parent)?;
        self.served(rel).sample(|| root.open(rel))
    }

    /// Whether the relation has changed, and no [`Self::sample`] can show how.
    pub fn has_unseen_changes(&self, root: Root, rel: Rel) -> bool {
        root.table(rel).is_some_and(|table| !table.is_parent)
            && self.served(rel).has_unseen_changes(|| root.open(rel))
    }

    fn served(&self, rel: Rel) -> Served<'_> {
        Served {
            bound: &self.bound,
            layout: &self.layout,
            change: self.counted_change,
            size: RelationSize {
                pages: rel.pages(),
                tuples: rel.tuples(),
                ..RelationSize::default()
            },
            is_part: self.is_child,
        }
    }

    pub fn model(&self) -> &TableModel {
        self.bound.model()
    }

    /// The learned column or expression that an expression over the relation is, as it stands.
    pub fn column_of(&self, rel: Rel, expression: Expr) -> Option<usize> {
        match expression.var() {
            Some(var) => self
                .layout
                .column(var.attnum)
                .filter(|_| var.rti == rel.rti()),
            None => self
                .layout
                .expression(|trees| expression.equals_serialised(&trees.simplified, rel.rti())),
        }
    }

    pub fn value_counts(&self, column: usize) -> &Marginal {
        &self.model().summary().marginals()[column]
    }

    /// Panics unless it was read, as it is for any column that a condition has.
    pub fn dictionary(&self, column: usize) -> &TypedDictionary {
        self.bound
            .dictionary(column)
            .expect("a clause is learned only if its column's values were read")
    }

    /// The relation's number for a column of the model's table.
    pub fn attnum_in_relation(&self, number: i16) -> Option<i16> {
        if self.layout.relation == self.bound.relation {
            return Some(number);
        }
        let name = catalog::attribute(self.bound.relation, number)?.name;
        catalog::attribute_named(self.layout.relation, &name).map(|attribute| attribute.attnum)
    }

    pub fn select(&self, column: usize, set: &ValueSet) -> Selection {
        if set.is_empty() {
            return Selection::default();
        }
        Selection::new(
            set,
            self.value_counts(column),
            self.dictionary(column).gaps(),
        )
    }

    pub fn query(&self, alternatives: &Alternatives) -> Query {
        alternatives.query(|column, set| self.select(column, set))
    }

    /// A model holds the table's values, so it serves only those who may see all of them in the
    /// model's `columns` (a bit for each) and in the table's `others`, as with PostgreSQL's statistics.
    ///
    /// A view's owner lends its rights, but not to a model of several partitions or children: the view
    /// may show only some of them, and PostgreSQL would then use the statistics of those alone.
    pub fn is_visible(&self, root: Root, rel: Rel, columns: u64, others: &[i16]) -> bool {
        let sources = self.bound.layout.sources.iter().enumerate();
        let used = sources
            .filter(|(column, _)| columns >> column & 1 == 1)
            .filter_map(|(_, source)| source.as_ref());
        let numbers = used
            .flat_map(|source| &source.attnums)
            .chain(others)
            .copied();
        let can_read = |user: Oid| privileges::can_read(self.bound.relation, user, numbers.clone());
        let is_of_several_tables = self.is_child || self.bound.binding.baseline.has_children;
        let needs_own_rights = is_of_several_tables || root.may_be_behind_barrier();
        !root.ancestors(rel).any(|rel| root.has_security_quals(rel))
            && can_read(rel.user())
            && (!needs_own_rights || can_read(Oid::INVALID))
    }
}

/// The relation's own model, else that of the nearest parent that it is read through, else that
/// of the nearest table that it is a partition of.
fn nearest(root: Root, rel: Rel, table: TableEntry) -> Option<StoredModel> {
    let mut entry = cache::entry(table.relation);
    let mut parents = root
        .ancestors(rel)
        .skip(1)
        .map_while(|parent| root.table(parent));
    while entry.stored.is_none() {
        entry = cache::entry(
            parents
                .next()
                .map(|parent| parent.relation)
                .or(entry.partition_parent)?,
        );
    }
    entry.stored
}

/// The size of the model's table, which is opened only if the query has locked it.
fn table_size(root: Root, rel: Rel, bound: &BoundModel) -> RelationSize {
    let class = bound.layout.class;
    let is_models = |&rel: &Rel| {
        root.table(rel)
            .is_some_and(|table| table.relation == bound.relation)
    };
    let Some(rel) = root
        .ancestors(rel)
        .find(is_models)
        .filter(|_| class.has_storage())
    else {
        return RelationSize::from_catalog(class);
    };
    // The planner does not measure a parent, and assumes some pages for a table never vacuumed.
    let is_measured = root.table(rel).is_some_and(|table| !table.is_parent)
        && (class.tuples >= 0.0 || rel.pages() > ASSUMED_PAGES);
    if is_measured {
        RelationSize {
            pages: rel.pages(),
            tuples: rel.tuples(),
            ..RelationSize::default()
        }
    } else {
        root.open(rel)
            .map_or(RelationSize::from_catalog(class), |open| open.size())
    }
}
