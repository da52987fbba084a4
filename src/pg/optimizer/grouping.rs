//! A query level's GROUP BY, HAVING, DISTINCT and window clauses, and PostgreSQL's estimates for them.

use pgrx::pg_sys;

use super::root::Root;
use crate::pg::base::list::{integers, items, list_of};
use crate::pg::nodes::expr::Expr;

fn sort_group_keys(root: Root, clauses: *mut pg_sys::List) -> Vec<Expr> {
    unsafe {
        Expr::list(pg_sys::get_sortgrouplist_exprs(
            clauses,
            root.query().targetList,
        ))
    }
    .collect()
}

/// The keys of each grouping set; a plain GROUP BY is one. None if there is no GROUP BY.
pub fn grouping_sets(root: Root) -> Vec<Vec<Expr>> {
    let query = root.query();
    let key = |reference: i32| unsafe {
        Expr::from_raw(
            (*pg_sys::get_sortgroupref_tle(reference as u32, query.targetList))
                .expr
                .cast(),
        )
    };
    if query.groupClause.is_null() {
        Vec::new()
    } else if query.groupingSets.is_null() {
        vec![sort_group_keys(root, query.groupClause)]
    } else {
        // By now the planner has expanded each into a list of references.
        unsafe { items(query.groupingSets) }
            .map(|set| unsafe { integers(set) }.into_iter().map(key).collect())
            .collect()
    }
}

pub fn having_quals(root: Root) -> Vec<Expr> {
    unsafe { Expr::list(root.query().havingQual.cast()) }.collect()
}

pub fn distinct_keys(root: Root) -> Vec<Expr> {
    sort_group_keys(root, root.query().distinctClause)
}

pub fn window_partition_keys(root: Root, window: u32) -> Vec<Expr> {
    let mut windows =
        unsafe { items::<pg_sys::WindowClause>(root.query().windowClause).map(|clause| &*clause) };
    windows
        .find(|clause| clause.winref == window)
        .map_or_else(Vec::new, |clause| {
            sort_group_keys(root, clause.partitionClause)
        })
}

/// Whether its rows are those of GROUP BY or of an aggregate.
pub fn is_aggregated(root: Root) -> bool {
    let query = root.query();
    query.hasAggs
        || !query.groupClause.is_null()
        || !query.groupingSets.is_null()
        || root.get().hasHavingQual
}

/// Whether it merges rows that are alike.
pub fn is_aggregated_or_distinct(root: Root) -> bool {
    is_aggregated(root) || !root.query().distinctClause.is_null()
}

/// PostgreSQL's estimate of the groups that some keys form in so many rows.
pub fn estimate_num_groups(root: Root, keys: &[Expr], rows: f64) -> f64 {
    let keys = list_of(keys.iter().map(|key| key.raw()));
    unsafe {
        pg_sys::estimate_num_groups(
            root.raw(),
            keys,
            rows,
            std::ptr::null_mut(),
            std::ptr::null_mut(),
        )
    }
}

/// PostgreSQL's estimate for some of [`Root::having`], which it has made before.
pub fn having_selectivity(root: Root, conditions: &[Expr]) -> f64 {
    let list = list_of(conditions.iter().map(|condition| condition.raw()));
    unsafe {
        pg_sys::clauselist_selectivity(
            root.raw(),
            list,
            0,
            pg_sys::JoinType::JOIN_INNER,
            std::ptr::null_mut(),
        )
    }
}

pub fn window_call(expr: Expr) -> Option<WindowCall> {
    const RANKINGS: [u32; 3] = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_];
    let call = expr.cast::<pg_sys::WindowFunc>()?;
    Some(WindowCall {
        window: call.winref,
        is_ranking: RANKINGS.contains(&call.winfnoid.to_u32()),
    })
}

pub fn is_count_star(expr: Expr) -> bool {
    let call = expr.cast::<pg_sys::Aggref>();
    call.is_some_and(|call| call.aggfnoid.to_u32() == pg_sys::F_COUNT_ && call.aggfilter.is_null())
}

/// A window function's call.
#[derive(Clone, Copy)]
pub struct WindowCall {
    /// Its window's number.
    pub window: u32,
    /// Whether it numbers the rows of each partition from one: `row_number`, `rank` or `dense_rank`.
    pub is_ranking: bool,
}
