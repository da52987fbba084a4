//! The steps of a query above its joins: grouping, windows and DISTINCT.
//!
//! SAFETY, for this whole file: as in `rel.rs`. Paths are read only in the hook of their relation,
//! or from its input's cheapest, which the new paths are built on.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, RelOptKind, UpperRelationKind};

use super::path::clamp;
use super::rel::Rel;
use super::root::Root;
use crate::pg::base::list::{integers, items, list_of};
use crate::pg::nodes::expr::Expr;

/// An upper relation whose paths have just been built.
#[derive(Clone, Copy)]
pub struct UpperRel {
    pub root: Root,
    pub step: Step,
    input: Rel,
    pub output: Rel,
    /// No step of the level comes after it.
    pub is_final: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Grouping,
    Window,
    Distinct,
    /// Sorting, LIMIT and the like.
    Other,
}

/// A window function's call.
#[derive(Clone, Copy)]
pub struct WindowCall {
    /// Its window's number.
    pub window: u32,
    /// Whether it numbers the rows of each partition from one: `row_number`, `rank` or `dense_rank`.
    pub is_ranking: bool,
}

impl UpperRel {
    /// `None` for a set operation, a partial step and one partition's.
    pub(in crate::pg) fn new(
        root: Root,
        kind: UpperRelationKind::Type,
        input: *mut pg_sys::RelOptInfo,
        output: Rel,
    ) -> Option<Self> {
        let step = match kind {
            UpperRelationKind::UPPERREL_GROUP_AGG => Step::Grouping,
            UpperRelationKind::UPPERREL_WINDOW => Step::Window,
            UpperRelationKind::UPPERREL_DISTINCT => Step::Distinct,
            UpperRelationKind::UPPERREL_ORDERED | UpperRelationKind::UPPERREL_FINAL => Step::Other,
            _ => return None,
        };
        let is_final = kind == UpperRelationKind::UPPERREL_FINAL;
        // The final step's input has no cheapest path after a sort, and needs none.
        let has_input = unsafe { input.as_ref() }
            .is_some_and(|input| is_final || !input.cheapest_total_path.is_null());
        (has_input && output.get().reloptkind == RelOptKind::RELOPT_UPPER_REL).then_some(Self {
            root,
            step,
            input: Rel(input),
            output,
            is_final,
        })
    }

    pub fn input_rows(self) -> f64 {
        // These steps add their input's own paths to their output, which frees those that it rejects.
        if self.step == Step::Other {
            return self.input.rows();
        }
        unsafe { (*self.input.get().cheapest_total_path).rows }
    }

    fn paths(self) -> impl Iterator<Item = *mut pg_sys::Path> {
        unsafe { items(self.output.get().pathlist) }
    }

    pub fn rows(self) -> Option<f64> {
        self.paths().next().map(|path| unsafe { (*path).rows })
    }

    pub fn set_rows(self, rows: f64) {
        self.paths()
            .for_each(|path| unsafe { (*path).rows = clamp(rows) });
    }

    /// The conditions on which the last window stops each partition early.
    pub fn run_conditions(self) -> Vec<Expr> {
        unsafe {
            let top = self
                .paths()
                .find(|&path| (*path).type_ == NodeTag::T_WindowAggPath);
            let Some(top) = top.map(|path| &*path.cast::<pg_sys::WindowAggPath>()) else {
                return Vec::new();
            };
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            let conditions = (*top.winclause).runCondition;
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            let conditions = top.runCondition;
            items(conditions).map(Expr).collect()
        }
    }
}

impl Root {
    pub(in crate::pg) fn query<'a>(self) -> &'a pg_sys::Query {
        unsafe { &*self.get().parse }
    }

    fn keys(self, clauses: *mut pg_sys::List) -> Vec<Expr> {
        unsafe {
            items(pg_sys::get_sortgrouplist_exprs(
                clauses,
                self.query().targetList,
            ))
        }
        .map(Expr)
        .collect()
    }

    /// The keys of each grouping set; a plain GROUP BY is one. None if there is no GROUP BY.
    pub fn grouping_sets(self) -> Vec<Vec<Expr>> {
        let query = self.query();
        let key = |reference: i32| {
            Expr(
                unsafe { (*pg_sys::get_sortgroupref_tle(reference as u32, query.targetList)).expr }
                    .cast(),
            )
        };
        if query.groupClause.is_null() {
            Vec::new()
        } else if query.groupingSets.is_null() {
            vec![self.keys(query.groupClause)]
        } else {
            // By now the planner has expanded each into a list of references.
            unsafe { items(query.groupingSets) }
                .map(|set| unsafe { integers(set) }.into_iter().map(key).collect())
                .collect()
        }
    }

    pub fn having(self) -> Vec<Expr> {
        unsafe { items(self.query().havingQual.cast()) }
            .map(Expr)
            .collect()
    }

    pub fn distinct_keys(self) -> Vec<Expr> {
        self.keys(self.query().distinctClause)
    }

    pub fn partition_keys(self, window: u32) -> Vec<Expr> {
        let mut windows = unsafe {
            items::<pg_sys::WindowClause>(self.query().windowClause).map(|clause| &*clause)
        };
        windows
            .find(|clause| clause.winref == window)
            .map_or_else(Vec::new, |clause| self.keys(clause.partitionClause))
    }

    /// Whether its rows are those of GROUP BY or of an aggregate.
    pub fn is_aggregated(self) -> bool {
        let query = self.query();
        query.hasAggs
            || !query.groupClause.is_null()
            || !query.groupingSets.is_null()
            || self.get().hasHavingQual
    }

    /// Whether it merges rows that are alike.
    pub fn merges_rows(self) -> bool {
        self.is_aggregated() || !self.query().distinctClause.is_null()
    }

    /// PostgreSQL's estimate of the groups that some keys form in so many rows.
    pub fn postgres_groups(self, keys: &[Expr], rows: f64) -> f64 {
        let keys = list_of(keys.iter().map(|key| key.0));
        unsafe {
            pg_sys::estimate_num_groups(
                self.0,
                keys,
                rows,
                std::ptr::null_mut(),
                std::ptr::null_mut(),
            )
        }
    }

    /// PostgreSQL's estimate for some of [`Self::having`], which it has made before.
    pub fn having_selectivity(self, conditions: &[Expr]) -> f64 {
        let list = list_of(conditions.iter().map(|condition| condition.0));
        unsafe {
            pg_sys::clauselist_selectivity(
                self.0,
                list,
                0,
                pg_sys::JoinType::JOIN_INNER,
                std::ptr::null_mut(),
            )
        }
    }
}

impl Expr {
    pub fn window_call(self) -> Option<WindowCall> {
        const RANKINGS: [u32; 3] = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_];
        let call = unsafe {
            ((*self.0).type_ == NodeTag::T_WindowFunc)
                .then(|| &*self.0.cast::<pg_sys::WindowFunc>())
        }?;
        Some(WindowCall {
            window: call.winref,
            is_ranking: RANKINGS.contains(&call.winfnoid.to_u32()),
        })
    }

    pub fn is_count_of_rows(self) -> bool {
        let call = unsafe {
            ((*self.0).type_ == NodeTag::T_Aggref).then(|| &*self.0.cast::<pg_sys::Aggref>())
        };
        call.is_some_and(|call| {
            call.aggfnoid.to_u32() == pg_sys::F_COUNT_ && call.aggfilter.is_null()
        })
    }
}
