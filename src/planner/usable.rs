//! Which model, if any, may serve a relation of a query.

use std::rc::Rc;

use monom_models::query::{Alternatives, Query, Selection, ValueSet};

use crate::pg::Oid;
use crate::pg::catalog;
use crate::pg::rel::{Entry, Rel, Root};
use crate::store::cache::{self, Model};
use crate::store::change::Change;
use crate::store::layout::Layout;
use crate::store::trained::Trained;
use crate::store::values::Values;

#[derive(Clone)]
pub struct Usable {
    pub trained: Rc<Trained>,
    pub layout: Rc<Layout>,
    pub change: Change,
    /// The model is of a larger table, of which this relation is a part.
    pub is_part: bool,
}

/// `None` if there is no model; else the model, or why it must stand aside.
pub fn find(root: Root, rel: Rel) -> Option<Result<Usable, &'static str>> {
    let entry: Entry = root.entry(rel)?;
    let Ok(trained) = nearest(root, rel, entry)? else {
        return Some(Err("the model is unusable; monom_models says why"));
    };
    let is_part: bool =
        trained.relation != entry.relation || (trained.baseline.is_family && !entry.is_parent);
    if entry.is_sampled {
        return Some(Err("the scan takes a sample"));
    }
    if trained.baseline.is_family
        && trained.relation == entry.relation
        && !entry.is_parent
        && root.parent_of(rel).is_none()
    {
        return Some(Err("the model covers the table's children too"));
    }
    let own_size = if trained.relation == entry.relation && !entry.is_parent {
        rel.size()
    } else {
        trained.size()
    };
    let change: Change = trained.change(own_size);
    if change.is_stale() {
        return Some(Err("the model is stale"));
    }
    let usable = cache::layout(&trained, entry.relation).map(|layout| Usable {
        trained,
        layout,
        change,
        is_part,
    });
    Some(usable.ok_or("the table's columns do not match its parent's model"))
}

/// The relation's own model, else that of the nearest parent that it is read through, else that
/// of the nearest table that it is a partition of.
fn nearest(root: Root, rel: Rel, entry: Entry) -> Option<Model> {
    let mut top: cache::Entry = cache::entry(entry.relation);
    let mut parents = std::iter::successors(root.parent_of(rel), |&own| root.parent_of(own))
        .map_while(|own| root.entry(own));
    while top.model.is_none() {
        top = cache::entry(
            parents
                .next()
                .map(|parent| parent.relation)
                .or(top.partition_parent)?,
        );
    }
    top.model
}

impl Usable {
    pub fn values(&self, column: usize) -> &Values {
        self.trained
            .values(column)
            .expect("a clause is learned only if its column's values were read")
    }

    pub fn select(&self, column: usize, set: &ValueSet) -> Selection {
        if set.is_empty() {
            return Selection::default();
        }
        Selection::new(
            set,
            &self.trained.model().summary().marginals()[column],
            self.values(column).gaps(),
        )
    }

    pub fn query(&self, alternatives: &Alternatives) -> Query {
        alternatives.query(|column, set| self.select(column, set))
    }

    /// A model holds the table's values, so it serves only those who may see all of them in the
    /// model's `columns` (a bit for each) and in the table's `others`, as with PostgreSQL's statistics.
    pub fn is_visible(&self, root: Root, rel: Rel, columns: u64, others: &[i16]) -> bool {
        let mut through = std::iter::successors(Some(rel), |&own| root.parent_of(own));
        let slots = self
            .trained
            .layout
            .slots
            .iter()
            .enumerate()
            .filter(|(column, _)| columns >> column & 1 == 1);
        let numbers = slots
            .flat_map(|(_, slot)| &slot.reads)
            .chain(others)
            .copied();
        let can_read = |user: Oid| catalog::can_read(self.trained.relation, user, numbers.clone());
        !through.any(|own| root.has_security_quals(own))
            && can_read(rel.user())
            && (!root.may_be_behind_barrier() || can_read(Oid::INVALID))
    }
}
