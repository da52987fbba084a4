//! A query level's GROUP BY, HAVING, DISTINCT and window clauses, and PostgreSQL's estimates for them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType, NodeTag};

use super::root::Root;
use crate::pg::base::list::{integers, items, list_of};
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::{name_to_string, syscache};
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

/// A stage of a query level above its joins.
#[derive(Clone, Copy, PartialEq)]
pub enum UpperStage {
    Grouping,
    Window,
    Distinct,
    /// Sorting, LIMIT and the like.
    Other,
}

/// # Safety
/// `clauses` must be one of this query level's lists of `SortGroupClause`s.
unsafe fn sort_group_keys(root: Root, clauses: *mut pg_sys::List) -> Vec<Expr> {
    let targets = root.query().targetList;
    // SAFETY: the caller's promise. The keys are the target list's own expressions.
    unsafe { Expr::list(pg_sys::get_sortgrouplist_exprs(clauses, targets)) }.collect()
}

/// Returns the keys of each grouping set. A plain GROUP BY has one set, and a query without GROUP BY has none.
pub fn grouping_sets(root: Root) -> Vec<Vec<Expr>> {
    let query = root.query();
    if query.groupClause.is_null() {
        return Vec::new();
    }
    // SAFETY: the planner expands each set into a list of references to the target list, as the assertion checks.
    unsafe {
        if query.groupingSets.is_null() {
            return vec![sort_group_keys(root, query.groupClause)];
        }
        let entry = |reference| pg_sys::get_sortgroupref_tle(reference as u32, query.targetList);
        let key = |reference: i32| Expr::from_raw((*entry(reference)).expr.cast());
        let keys = |set: *mut pg_sys::List| {
            assert!(set.is_null() || (*set).type_ == NodeTag::T_IntList);
            integers(set).into_iter().map(key).collect()
        };
        items(query.groupingSets).map(keys).collect()
    }
}

/// Returns the ANDed conditions of HAVING that the planner has not moved to WHERE.
pub fn having_quals(root: Root) -> Vec<Expr> {
    let quals = root.query().havingQual;
    // SAFETY: the planner turns HAVING into a list of expressions, as the assertion checks.
    unsafe {
        assert!(quals.is_null() || (*quals).type_ == NodeTag::T_List);
        Expr::list(quals.cast()).collect()
    }
}

pub fn distinct_keys(root: Root) -> Vec<Expr> {
    // SAFETY: `distinctClause` is a list of `SortGroupClause`s.
    unsafe { sort_group_keys(root, root.query().distinctClause) }
}

pub fn window_partition_keys(root: Root, winref: u32) -> Vec<Expr> {
    // SAFETY: `windowClause` is a list of `WindowClause`s, whose partition clauses are `SortGroupClause`s.
    unsafe {
        items::<pg_sys::WindowClause>(root.query().windowClause)
            .find(|&window| (*window).winref == winref)
            .map_or(Vec::new(), |window| {
                sort_group_keys(root, (*window).partitionClause)
            })
    }
}

/// Whether the query level has GROUP BY, HAVING or an aggregate.
pub fn is_aggregated(root: Root) -> bool {
    let query = root.query();
    let is_grouped = !query.groupClause.is_null() || !query.groupingSets.is_null();
    is_grouped || query.hasAggs || root.get().hasHavingQual
}

pub fn is_aggregated_or_distinct(root: Root) -> bool {
    is_aggregated(root) || !root.query().distinctClause.is_null()
}

/// Returns PostgreSQL's estimate of the groups that `keys` form in `rows` rows.
pub fn estimate_num_groups(root: Root, keys: &[Expr], rows: f64) -> f64 {
    let keys = list_of(keys.iter().map(|key| key.raw()));
    // SAFETY: `keys` is a list of expressions, and the last two arguments are optional.
    unsafe { pg_sys::estimate_num_groups(root.raw(), keys, rows, null_mut(), null_mut()) }
}

/// Returns PostgreSQL's selectivity for some of [`having_quals`], which it has already evaluated once.
pub fn having_selectivity(root: Root, quals: &[Expr]) -> f64 {
    let quals = list_of(quals.iter().map(|qual| qual.raw()));
    // SAFETY: the function takes bare expressions, and needs no `SpecialJoinInfo` outside a join.
    unsafe {
        pg_sys::clauselist_selectivity(root.raw(), quals, 0, JoinType::JOIN_INNER, null_mut())
    }
}

/// Returns the window of a call of `row_number`, `rank` or `dense_rank`, which number each partition's rows from one.
pub fn ranking_winref(expr: Expr) -> Option<u32> {
    const RANKINGS: [u32; 3] = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_];
    let call = expr.cast::<pg_sys::WindowFunc>()?;
    RANKINGS
        .contains(&call.winfnoid.to_u32())
        .then_some(call.winref)
}

/// A call of one of PostgreSQL's own aggregates.
pub enum Aggregate<'a> {
    /// Has the condition that the counted rows pass, unless all are counted.
    Count(Option<Expr<'a>>),
    Extreme {
        argument: Expr<'a>,
        is_max: bool,
    },
    Sum {
        argument: Expr<'a>,
        is_mean: bool,
    },
}

/// Classifies an aggregate. Returns `None` for one with DISTINCT, and for any but `count(*)` with a FILTER.
pub fn aggregate(expr: Expr) -> Option<Aggregate> {
    let call = expr.strip_relabel().cast::<pg_sys::Aggref>()?;
    // SAFETY: `args` is a list of target entries, and the filter is null or an expression.
    let (argument, filter) = unsafe {
        let argument = items::<pg_sys::TargetEntry>(call.args).next();
        let filter = Some(call.aggfilter).filter(|filter| !filter.is_null());
        (
            argument.map(|entry| Expr::from_raw((*entry).expr.cast())),
            filter.map(|it| Expr::from_raw(it.cast())),
        )
    };
    if call.aggfnoid.to_u32() == pg_sys::F_COUNT_ {
        return Some(Aggregate::Count(filter));
    }
    let is_plain = is_built_in(call.aggfnoid) && call.aggdistinct.is_null() && filter.is_none();
    let argument = argument.filter(|_| is_plain)?;
    Some(
        match &*name_to_string(&syscache::pg_proc(call.aggfnoid)?.proname) {
            "count" => Aggregate::Count(Some(tree::is_not_null(argument))),
            name @ ("min" | "max") => Aggregate::Extreme {
                argument,
                is_max: name == "max",
            },
            name @ ("sum" | "avg") => Aggregate::Sum {
                argument,
                is_mean: name == "avg",
            },
            _ => return None,
        },
    )
}
