//! Finds the model, if any, that serves a relation of a query. A model *serves* a relation if it may estimate it.

use std::sync::Arc;

use monom_models::query::{Alternatives, Query, Selection, ValueSet};
use monom_models::summary::Marginal;
use monom_models::table::TableModel;

use super::fallback::Fallback;
use crate::drift::change::Change;
use crate::drift::page_sample::PageSample;
use crate::drift::sampling::SamplingTarget;
use crate::pg::access::RelationSize;
use crate::pg::access::relation::ASSUMED_PAGES;
use crate::pg::backend::privileges;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Rel, Root, TableEntry};
use crate::pg::{Oid, catalog};
use crate::settings;
use crate::store::model::bound::BoundModel;
use crate::store::model::cache::{self, StoredModel};
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::layout::Layout;

/// A stale model stops serving once this fraction of the table is new, or the table has shrunk to this fraction.
const MAX_NEW: f64 = 0.8;
const MIN_LEFT: f64 = 0.1;

/// A model, together with one relation of a query that it serves.
#[derive(Clone)]
pub struct ServingModel {
    /// The model, bound to its table's columns as the catalog now has them.
    pub bound: Arc<BoundModel>,
    /// Where the model's columns are in the query's relation.
    pub layout: Arc<Layout>,
    /// The change in the model's whole table, with a row that was updated many times counted once.
    pub change: Change,
    /// The change with every update counted, which decides when to sample again.
    counted_change: Change,
    /// Whether the relation is only a partition or child of the model's table, or an inheritance parent's own rows.
    pub is_child: bool,
}

impl ServingModel {
    /// Returns the relation's model, or the reason why none can serve.
    pub fn find(root: Root, rel: Rel) -> Result<Self, Fallback> {
        let table = root.table(rel).ok_or(Fallback::NoModel)?;
        let StoredModel::Bound(bound) = nearest_model(root, rel, table).ok_or(Fallback::NoModel)?
        else {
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
        let change = Change::recent(&bound, || table_size(root, rel, &bound));
        let change = change.ok_or(Fallback::NotLoaded)?;
        let layout = cache::layout(&bound, table.relation).ok_or(Fallback::NotLoaded)?;
        let mut serving = Self {
            bound,
            layout,
            change,
            counted_change: change,
            is_child: !is_own || lacks_children,
        };
        serving.change = serving
            .sampling_target(rel)
            .distinct_change(|| root.open(rel));
        if serving.change.is_stale() && !serving.is_usable_though_stale(root, rel, table) {
            return Err(Fallback::Stale);
        }
        Ok(serving)
    }

    /// Whether a stale model still serves: it must know a fair part of the table, and the rest must be open to sampling.
    fn is_usable_though_stale(&self, root: Root, rel: Rel, table: TableEntry) -> bool {
        let Change { rows, added, .. } = self.change;
        let is_known = |sample: Arc<PageSample>| {
            self.is_child || !sample.covers_relation || sample.new_rows <= MAX_NEW * sample.rows()
        };
        !settings::is_stale_fraction_set()
            && added <= MAX_NEW * rows
            && rows >= MIN_LEFT * self.bound.rows()
            && (table.is_parent || self.page_sample(root, rel).is_some_and(is_known))
    }

    /// Returns a sample of the relation's current rows, if it has changed. A parent has no pages to sample.
    pub fn page_sample(&self, root: Root, rel: Rel) -> Option<Arc<PageSample>> {
        root.table(rel).filter(|table| !table.is_parent)?;
        self.sampling_target(rel).sample(|| root.open(rel))
    }

    /// Whether the relation has changed, and no [`Self::page_sample`] can show how.
    pub fn has_unseen_changes(&self, root: Root, rel: Rel) -> bool {
        root.table(rel).is_some_and(|table| !table.is_parent)
            && self
                .sampling_target(rel)
                .has_unseen_changes(|| root.open(rel))
    }

    /// Describes the relation to [`crate::drift`].
    pub fn sampling_target(&self, rel: Rel) -> SamplingTarget<'_> {
        SamplingTarget {
            bound: &self.bound,
            layout: &self.layout,
            change: self.counted_change,
            pages: rel.pages(),
            tuples: rel.tuples(),
            is_child: self.is_child,
        }
    }

    pub fn model(&self) -> &TableModel {
        self.bound.model()
    }

    /// Returns the learned column or expression that an expression over the relation is, exactly as written.
    pub fn column_of(&self, rel: Rel, expression: Expr) -> Option<usize> {
        let (layout, rti) = (&self.layout, rel.rti());
        match expression.var() {
            Some(var) => layout.column(var.attnum).filter(|_| var.rti == rti),
            None => layout.expression(|trees| expression.equals_serialised(&trees.simplified, rti)),
        }
    }

    pub fn value_counts(&self, column: usize) -> &Marginal {
        &self.model().summary().marginals()[column]
    }

    /// Returns a column's dictionary. Panics unless it was parsed, as it is for any column that a condition reads.
    pub fn dictionary(&self, column: usize) -> &TypedDictionary {
        let dictionary = self.bound.dictionary(column);
        dictionary.expect("a clause is learned only if its column's values were read")
    }

    /// Translates an `attnum` of the model's table into the relation's.
    pub fn attnum_in_relation(&self, attnum: i16) -> Option<i16> {
        if self.layout.relation == self.bound.relation {
            return Some(attnum);
        }
        let name = catalog::attribute(self.bound.relation, attnum)?.name;
        catalog::attribute_named(self.layout.relation, &name).map(|attribute| attribute.attnum)
    }

    /// Returns the model's ranks for a set of one column's values.
    pub fn select(&self, column: usize, set: &ValueSet) -> Selection {
        if set.is_empty() {
            return Selection::default();
        }
        let gaps = self.dictionary(column).gaps();
        Selection::new(set, self.value_counts(column), gaps)
    }

    pub fn query(&self, alternatives: &Alternatives) -> Query {
        alternatives.query(|column, set| self.select(column, set))
    }

    /// Whether the user may see all values of the model's `columns` (a bit for each) and of the table's `others`.
    /// A model holds the table's values, so it follows the same rule as PostgreSQL's statistics, unless
    /// `monom.row_security` is on.
    ///
    /// A view's owner's privileges count, but not for a model of several partitions or children: the view
    /// may show only some of them, and PostgreSQL would then use the statistics of those alone.
    pub fn is_visible(&self, root: Root, rel: Rel, columns: u64, others: &[i16]) -> bool {
        let sources = self.bound.layout.sources.iter().enumerate();
        let used = sources
            .filter(|(column, _)| columns >> column & 1 == 1)
            .filter_map(|(_, source)| source.as_ref());
        let attnums = used.flat_map(|source| &source.attnums).chain(others);
        let can_read = |user| may_use_values(self.bound.relation, user, attnums.clone().copied());
        let is_of_several_tables = self.is_child || self.bound.binding.baseline.has_children;
        let secured_rel = root
            .ancestors(rel)
            .filter(|&rel| root.has_security_quals(rel))
            .last();
        // An UPDATE or a DELETE through a security-barrier view keeps the view's conditions with those of policies.
        let needs_own_privileges = is_of_several_tables
            || root.may_be_behind_barrier()
            || secured_rel.is_some_and(|rel| root.is_result_relation(rel));
        (secured_rel.is_none() || settings::serves_under_row_security())
            && can_read(rel.user())
            && (!needs_own_privileges || can_read(Oid::INVALID))
    }
}

/// Whether an estimate for `user` may draw on the values of some of a table's columns. Policies rule that out, unless
/// `monom.row_security` is on.
pub fn may_use_values(relation: Oid, user: Oid, attnums: impl Iterator<Item = i16>) -> bool {
    match settings::serves_under_row_security() {
        true => privileges::has_select_privilege(relation, user, attnums),
        false => privileges::can_read(relation, user, attnums),
    }
}

/// Returns the relation's own model, or else that of the nearest parent that the query reads it through, or else that
/// of the nearest table that it is a partition of.
fn nearest_model(root: Root, rel: Rel, table: TableEntry) -> Option<StoredModel> {
    let mut entry = cache::entry(table.relation);
    let mut parents = root.ancestors(rel).skip(1).map_while(|rel| root.table(rel));
    while entry.stored.is_none() {
        let in_query = parents.next().map(|parent| parent.relation);
        entry = cache::entry(in_query.or(entry.partition_parent)?);
    }
    entry.stored
}

/// Returns the size of the model's table, which is opened only if the query has locked it.
fn table_size(root: Root, rel: Rel, bound: &BoundModel) -> RelationSize {
    let class = bound.layout.class;
    let mut tables = (root.ancestors(rel)).filter_map(|rel| Some((rel, root.table(rel)?)));
    let found = tables.find(|(_, table)| table.relation == bound.relation);
    let Some((rel, table)) = found.filter(|_| class.has_storage()) else {
        return RelationSize::from_catalog(class);
    };
    // The planner does not measure a parent, and assumes some pages for a table never vacuumed.
    if !table.is_parent && (class.tuples >= 0.0 || rel.pages() > ASSUMED_PAGES) {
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
