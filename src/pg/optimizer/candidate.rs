//! The paths that compete to be a relation's plan, for a query that stops early.
//!
//! SAFETY, for this whole file: as in `path.rs`. A path's inputs live as long as it does.

use pgrx::pg_sys;
use pgrx::pg_sys::{JoinType, NodeTag, Oid};

use super::path::IndexScan;
use super::rel::{Clause, Rel};
use super::root::Root;
use crate::pg::base::list::items;
use crate::pg::nodes::expr::Expr;

/// A `Path`.
#[derive(Clone, Copy)]
pub struct Candidate(*mut pg_sys::Path);

/// How much of a level's result will be read.
#[derive(Clone, Copy)]
pub enum Demand {
    Rows(f64),
    Share(f64),
}

/// The side of a join whose rows are read one by one, as the join's are asked for.
pub struct Streamed {
    pub outer: Candidate,
    /// What both sides cost before the first of them.
    pub startup: f64,
}

/// A column of an ordered index, as one scan meets its values.
pub struct IndexKey {
    pub expression: Expr,
    pub family: Oid,
    pub collation: Oid,
    pub is_descending: bool,
    pub are_nulls_first: bool,
}

impl Demand {
    pub fn share_of(self, rows: f64) -> f64 {
        match self {
            Self::Rows(wanted) => wanted / rows,
            Self::Share(share) => share,
        }
    }
}

impl Root {
    /// `None` if all of the level's scans and joins will be read.
    pub fn demand(self) -> Option<Demand> {
        let query = unsafe { &*self.get().parse };
        match self.get().tuple_fraction {
            ..=0.0 => None,
            _ if query.hasAggs && query.groupClause.is_null() => None,
            rows @ 1.0.. => Some(Demand::Rows(rows)),
            share => Some(Demand::Share(share)),
        }
    }

    /// The most rows that the level will read of its scans and joins, if that is certain.
    pub fn limit(self) -> Option<f64> {
        Some(self.get().limit_tuples).filter(|&rows| rows > 0.0)
    }

    pub fn wants_order(self) -> bool {
        !self.get().query_pathkeys.is_null()
    }

    pub fn has_joins(self) -> bool {
        unsafe { pg_sys::bms_num_members(self.get().all_baserels) > 1 }
    }

    pub fn is_whole(self, rel: Rel) -> bool {
        rel.is_top() && unsafe { pg_sys::bms_is_subset(self.get().all_baserels, rel.get().relids) }
    }

    /// Whether its `min` and `max` have been planned as levels of their own, one index walk each.
    pub fn has_min_max_plan(self) -> bool {
        let grouped = pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG as usize;
        unsafe { (*self.get().parse).hasAggs && !self.get().upper_rels[grouped].is_null() }
    }
}

impl Rel {
    /// Its paths that need no other relation.
    pub fn candidates(self) -> impl Iterator<Item = Candidate> + Clone {
        unparameterised(self.get().pathlist)
    }

    /// Those, and the ones that parallel workers would share.
    pub fn all_candidates(self) -> impl Iterator<Item = Candidate> + Clone {
        self.candidates()
            .chain(unparameterised(self.get().partial_pathlist))
    }

    pub fn cheapest(self) -> Option<Candidate> {
        self.candidates()
            .min_by(|left, right| left.total().total_cmp(&right.total()))
    }

    pub fn has_indexes(self) -> bool {
        !self.get().indexlist.is_null()
    }

    /// About what a sequential scan of it costs.
    pub fn reading_cost(self) -> f64 {
        unsafe {
            f64::from(self.pages()) * pg_sys::seq_page_cost
                + self.tuples().max(0.0) * pg_sys::cpu_tuple_cost
        }
    }

    /// Offers a table's index paths once more, for those that lost to a path whose cost has risen.
    pub fn offer_index_paths(self, root: Root) {
        unsafe { pg_sys::create_index_paths(root.0, self.0) }
    }
}

fn unparameterised(paths: *mut pg_sys::List) -> impl Iterator<Item = Candidate> + Clone {
    unsafe { items(paths) }
        .map(Candidate)
        .filter(|path| path.get().param_info.is_null())
}

impl Candidate {
    fn get<'a>(self) -> &'a pg_sys::Path {
        unsafe { &*self.0 }
    }

    pub fn rel(self) -> Rel {
        Rel(self.get().parent)
    }

    pub fn startup(self) -> f64 {
        self.get().startup_cost
    }

    pub fn total(self) -> f64 {
        self.get().total_cost
    }

    /// What the planner expects a share of its rows to cost.
    pub fn cost_of(self, share: f64) -> f64 {
        self.startup() + share.min(1.0) * (self.total() - self.startup())
    }

    /// Has the share `lead` of its work past `startup` come before its first row. The total stays.
    pub fn delay(self, startup: f64, lead: f64) {
        let delayed = startup + lead * (self.total() - startup);
        unsafe { (*self.0).startup_cost = delayed.min(self.total()).max(self.startup()) }
    }

    /// Scales its running cost. The total is then too low for all its rows, which must never be read.
    pub fn hasten(self, factor: f64) {
        unsafe { (*self.0).total_cost = self.cost_of(factor) }
    }

    pub fn needs_sort(self, root: Root) -> bool {
        unsafe { !pg_sys::pathkeys_contained_in(root.get().query_pathkeys, self.get().pathkeys) }
    }

    /// Whether its rows come sorted by at least the first key that the level wants, if it wants any.
    pub fn suits_order(self, root: Root) -> bool {
        let first = |keys| unsafe { items::<pg_sys::PathKey>(keys) }.next();
        first(root.get().query_pathkeys).is_none_or(|key| first(self.get().pathkeys) == Some(key))
    }

    pub fn is_sequential(self) -> bool {
        self.get().pathtype == NodeTag::T_SeqScan
    }

    /// `None` unless it gives rows in the order of an index.
    pub fn index_walk(self) -> Option<IndexScan> {
        (self.get().type_ == NodeTag::T_IndexPath).then_some(IndexScan(self.0.cast()))
    }

    /// The one index that finds its rows, be it through a bitmap.
    pub fn index_scan(self) -> Option<IndexScan> {
        if self.get().type_ == NodeTag::T_BitmapHeapPath {
            Self(unsafe { (*self.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual }).index_walk()
        } else {
            self.index_walk()
        }
    }

    /// `None` unless it is a join that keeps its outer side's order.
    pub fn streamed(self) -> Option<Streamed> {
        let is_inner_read_first = match self.get().type_ {
            NodeTag::T_NestPath => false,
            NodeTag::T_HashPath => true,
            NodeTag::T_MergePath => {
                let merge = unsafe { &*self.0.cast::<pg_sys::MergePath>() };
                merge.outersortkeys.is_null().then_some(())?;
                !merge.innersortkeys.is_null()
            }
            _ => return None,
        };
        let join = unsafe { &*self.0.cast::<pg_sys::JoinPath>() };
        let (outer, inner) = (Self(join.outerjoinpath), Self(join.innerjoinpath));
        let inner_startup = if is_inner_read_first {
            inner.total()
        } else {
            inner.startup()
        };
        matches!(
            join.jointype,
            JoinType::JOIN_INNER | JoinType::JOIN_LEFT | JoinType::JOIN_SEMI | JoinType::JOIN_ANTI
        )
        .then(|| Streamed {
            outer,
            startup: outer.startup() + inner_startup,
        })
    }

    /// The path beneath its joins that decides the order of its rows.
    pub fn driver(mut self) -> Self {
        loop {
            self = match (self.get().type_, self.streamed()) {
                (_, Some(Streamed { outer, .. })) => outer,
                (NodeTag::T_GatherMergePath, _) => {
                    Self(unsafe { (*self.0.cast::<pg_sys::GatherMergePath>()).subpath })
                }
                _ => return self,
            };
        }
    }
}

impl IndexScan {
    fn index<'a>(self) -> &'a pg_sys::IndexOptInfo {
        unsafe { &*(*self.0).indexinfo }
    }

    /// Whether it meets only rows that pass a clause of its table, by a condition or the index's predicate.
    pub fn enforces(self, clause: Clause) -> bool {
        self.clauses().any(|indexed| indexed.source() == clause)
            || !unsafe { items(self.index().indrestrictinfo) }.any(|checked| checked == clause.0)
    }

    /// Whether it has a value for each column of a unique index.
    pub fn finds_one_row(self) -> bool {
        let has_value = |column: i32| {
            self.clauses().any(|indexed| {
                i32::from(indexed.column()) == column && indexed.source().is_equality()
            })
        };
        self.index().unique && (0..self.index().nkeycolumns).all(has_value)
    }

    /// `None` past the last, and if the index has no order.
    pub fn key(self, column: usize) -> Option<IndexKey> {
        let index = self.index();
        (!index.sortopfamily.is_null() && column < index.nkeycolumns as usize).then_some(())?;
        unsafe {
            let entry = items::<pg_sys::TargetEntry>(index.indextlist).nth(column)?;
            let is_backward =
                (*self.0).indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
            Some(IndexKey {
                expression: Expr((*entry).expr.cast()),
                family: *index.sortopfamily.add(column),
                collation: *index.indexcollations.add(column),
                is_descending: *index.reverse_sort.add(column) != is_backward,
                are_nulls_first: *index.nulls_first.add(column) != is_backward,
            })
        }
    }
}
