//! [`Query`]: a statement's tree between parse analysis and planning. Nothing here locks a table or runs a function.

use std::ffi::{CStr, c_void};
use std::hash::Hasher;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, NodeTag, Oid, RTEKind};
use rustc_hash::FxHasher;

use crate::pg::base::ffi;
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::params;

wrapper! {
    /// One query level of a statement, after parse analysis and rewriting.
    Query(pg_sys::Query)
}

wrapper! {
    RangeTblEntry(pg_sys::RangeTblEntry)
}

/// One reference to a user's table. The two sides of a self-join are different references.
#[derive(Clone, Copy, PartialEq)]
pub struct TableRef {
    pub relation: Oid,
    entry_address: usize,
}

/// The parts of `x IN (SELECT ...)`.
pub struct InSubquery<'a> {
    /// The comparison, in which `Param` nodes stand for the subquery's output columns.
    pub test: Expr<'a>,
    pub subquery: Query<'a>,
}

impl<'a> RangeTblEntry<'a> {
    /// Returns the entry as a table reference, unless it is a system catalog, a view or no relation at all.
    pub(super) fn table(self) -> Option<TableRef> {
        let entry = self.get();
        let is_users_table = entry.rtekind == RTEKind::RTE_RELATION
            && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
            && entry.relkind as u8 != pg_sys::RELKIND_VIEW;
        is_users_table.then_some(TableRef {
            relation: entry.relid,
            entry_address: self.raw().addr(),
        })
    }

    pub(super) fn subquery(self) -> Option<Query<'a>> {
        let subquery = self.get().subquery;
        // SAFETY: an entry's subquery lives as long as the entry.
        (!subquery.is_null()).then(|| unsafe { Query::from_raw(subquery) })
    }
}

impl<'a> Query<'a> {
    /// Returns the query ID, as `pg_stat_statements` shows it, or zero if none was computed.
    pub fn id(self) -> u64 {
        u64::from_ne_bytes(self.get().queryId.to_ne_bytes())
    }

    /// Whether the query has a range table or a sublink. A PL/pgSQL expression is planned as a query with neither.
    pub fn may_read_tables(self) -> bool {
        !self.get().rtable.is_null() || self.get().hasSubLinks
    }

    pub(super) fn range_table(self) -> impl Iterator<Item = RangeTblEntry<'a>> {
        // SAFETY: `rtable` is a list of entries that live as long as the query.
        unsafe { RangeTblEntry::list(self.get().rtable) }
    }

    /// Iterates over the CTEs of this query level, each with its body.
    pub(super) fn ctes(self) -> impl Iterator<Item = (&'a pg_sys::CommonTableExpr, Self)> {
        // SAFETY: `cteList` is a list of CTEs.
        let ctes = unsafe { items::<pg_sys::CommonTableExpr>(self.get().cteList) };
        // SAFETY: after parse analysis a CTE's body is a `Query`, and both live as long as this query.
        ctes.map(|cte| unsafe { (&*cte, Self::from_raw((*cte).ctequery.cast())) })
    }

    /// Hashes the OIDs of the chosen relations in FROM clauses and CTEs. For speed, sublinks are skipped.
    pub fn tables_hash(self, mut is_chosen: impl FnMut(Oid) -> bool) -> u32 {
        let mut hasher = FxHasher::default();
        let (mut next, mut pending) = (Some(self), Vec::new());
        while let Some(level) = next {
            for entry in level.range_table() {
                if is_chosen(entry.get().relid) {
                    hasher.write_u32(entry.get().relid.to_u32());
                }
                pending.extend(entry.subquery());
            }
            level.ctes().for_each(|(_, body)| pending.push(body));
            next = pending.pop();
        }
        hasher.finish() as u32
    }

    /// Whether the query or a subquery has a parameter such as `$1`.
    pub fn has_extern_params(self) -> bool {
        unsafe extern "C-unwind" fn find(node: *mut pg_sys::Node, unused: *mut c_void) -> bool {
            // SAFETY: the walker passes null or a node of the query, which is cast to the struct that its tag names.
            unsafe {
                match node.as_ref().map(|node| node.type_) {
                    Some(NodeTag::T_Query) => ffi::query_tree_walker(node.cast(), find, unused, 0),
                    Some(NodeTag::T_Param) => {
                        (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN
                    }
                    _ => ffi::expression_tree_walker(node, find, unused),
                }
            }
        }
        // SAFETY: the boundary turns a stack overflow error into a panic.
        unsafe { pg_guard_ffi_boundary(|| find(self.0.cast(), std::ptr::null_mut())) }
    }

    /// Iterates over the user's tables that this query level reads or writes.
    pub fn relations(self) -> impl Iterator<Item = Oid> {
        self.range_table()
            .filter_map(|entry| Some(entry.table()?.relation))
    }

    /// Iterates over the user's tables that this query level reads. The target of an INSERT is not one of them.
    pub fn tables(self) -> impl Iterator<Item = TableRef> {
        let is_insert = self.get().commandType == CmdType::CMD_INSERT;
        let tables = self.range_table().filter_map(RangeTblEntry::table);
        tables.filter(move |_| !is_insert)
    }

    /// Returns the role whose privileges apply to one of this level's tables, unless that is the current user.
    pub fn view_owner(self, table: TableRef) -> Option<Oid> {
        let entry = self
            .range_table()
            .find(|entry| entry.table() == Some(table))?
            .get();
        let user = cfg_select! {
            feature = "pg15" => entry.checkAsUser,
            _ => {{
                let index = (entry.perminfoindex as usize).checked_sub(1)?;
                // SAFETY: `rteperminfos` is a list of these structs, which live as long as the query.
                unsafe { (*items::<pg_sys::RTEPermissionInfo>(self.get().rteperminfos).nth(index)?).checkAsUser }
            }}
        };
        (user != Oid::INVALID).then_some(user)
    }

    /// Whether this query level reads a security-barrier view.
    pub fn has_barrier_view(self) -> bool {
        self.range_table().any(|entry| entry.get().security_barrier)
    }

    /// Returns the conditions of WHERE, of every ON and of row security policies.
    pub fn quals(self) -> Vec<Expr<'a>> {
        let mut pending = vec![self.get().jointree.cast::<pg_sys::Node>()];
        // SAFETY: until the query is planned, `securityQuals` is a list of expressions.
        let policies =
            |entry: RangeTblEntry| unsafe { items::<pg_sys::Node>(entry.get().securityQuals) };
        let mut quals: Vec<_> = self.range_table().flat_map(policies).collect();
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        quals.push(self.get().mergeJoinCondition);
        while let Some(node) = pending.pop() {
            // SAFETY: each node is null or part of the join tree, and is cast to the struct that its tag names.
            unsafe {
                match node.as_ref().map(|node| node.type_) {
                    Some(NodeTag::T_FromExpr) => {
                        let from = &*node.cast::<pg_sys::FromExpr>();
                        pending.extend(items(from.fromlist));
                        quals.push(from.quals);
                    }
                    Some(NodeTag::T_JoinExpr) => {
                        let join = &*node.cast::<pg_sys::JoinExpr>();
                        pending.extend([join.larg, join.rarg]);
                        quals.push(join.quals);
                    }
                    _ => {}
                }
            }
        }
        let quals = quals.into_iter().filter(|qual| !qual.is_null());
        // SAFETY: each qual is an expression of this query.
        quals.map(|qual| unsafe { Expr::from_raw(qual) }).collect()
    }

    /// Returns the expressions of every window's PARTITION BY, of GROUP BY and of DISTINCT.
    pub fn grouping_keys(self) -> Vec<Expr<'a>> {
        let query = self.get();
        // SAFETY: `windowClause` is a list of windows, and the lists of keys all refer to the query's target list.
        unsafe {
            let windows = items::<pg_sys::WindowClause>(query.windowClause);
            let lists = windows.map(|window| (*window).partitionClause);
            let lists = lists.chain([query.groupClause, query.distinctClause]);
            let keys = |list| Expr::list(pg_sys::get_sortgrouplist_exprs(list, query.targetList));
            lists.flat_map(keys).collect()
        }
    }

    /// Returns the expressions of ORDER BY, and the arguments of `min` and `max`, which may be planned as sorts.
    pub fn sort_keys(self) -> Vec<Expr<'a>> {
        let (clause, targets) = (self.get().sortClause, self.get().targetList);
        // SAFETY: the new list, which is read at once, holds expressions of the query's target list.
        let keys = unsafe { Expr::list(pg_sys::get_sortgrouplist_exprs(clause, targets)) };
        keys.chain(self.min_max_arguments()).collect()
    }

    /// Whether this query level has a LIMIT, or could be planned as if it had, as `min` and `max` can.
    pub fn may_stop_early(self) -> bool {
        !self.get().limitCount.is_null() || self.min_max_arguments().next().is_some()
    }

    /// Iterates over the arguments of the output columns that are calls of `min` or `max`.
    fn min_max_arguments(self) -> impl Iterator<Item = Expr<'a>> {
        // SAFETY: `targetList` is a list of target entries of this query.
        unsafe { target_exprs(self.get().targetList) }.filter_map(|output| {
            let call = output.cast::<pg_sys::Aggref>()?;
            // SAFETY: the name is null or a C string, and an aggregate's arguments are target entries.
            unsafe {
                let name = pg_sys::get_func_name(call.aggfnoid);
                let is_min_max =
                    !name.is_null() && [c"min", c"max"].contains(&CStr::from_ptr(name));
                target_exprs(call.args).next().filter(|_| is_min_max)
            }
        })
    }

    /// Returns the expression of a SELECT's output column.
    pub(super) fn output(self, resno: i16) -> Option<Expr<'a>> {
        if self.get().commandType != CmdType::CMD_SELECT {
            return None;
        }
        // SAFETY: the lookup returns null or one of the query's target entries, which all have an expression.
        unsafe {
            let entry = pg_sys::get_tle_by_resno(self.get().targetList, resno).as_ref()?;
            Some(Expr::from_raw(entry.expr.cast()))
        }
    }

    /// Returns the subqueries, sublinks and CTEs one query level below this one.
    pub(super) fn subqueries(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn collect(node: *mut pg_sys::Node, found: *mut c_void) -> bool {
            // SAFETY: the walker passes null or a node of the query, and the vector below as its context.
            unsafe {
                if node.is_null() || (*node).type_ != NodeTag::T_Query {
                    return ffi::expression_tree_walker(node, collect, found);
                }
                (*found.cast::<Vec<Query>>()).push(Query::from_raw(node.cast()));
            }
            false
        }
        let mut found = Vec::<Self>::new();
        let context = (&raw mut found).cast();
        // SAFETY: `found` outlives the walk, and the boundary turns a stack overflow error into a panic.
        unsafe { pg_guard_ffi_boundary(|| ffi::query_tree_walker(self.0, collect, context, 0)) };
        found
    }
}

/// # Safety
/// `list` must be null or a list of target entries that stay allocated for `'a`.
unsafe fn target_exprs<'a>(list: *mut pg_sys::List) -> impl Iterator<Item = Expr<'a>> {
    // SAFETY: the caller's promise. Every target entry has an expression.
    unsafe { items::<pg_sys::TargetEntry>(list).map(|entry| Expr::from_raw((*entry).expr.cast())) }
}

/// Returns the parts of an expression of the form `x IN (SELECT ...)` or `x op ANY (SELECT ...)`.
pub fn as_in_subquery(expr: Expr) -> Option<InSubquery> {
    let link = expr.cast::<pg_sys::SubLink>()?;
    // SAFETY: after parse analysis an ANY sublink has a test and a `Query`, which live as long as it does.
    (link.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK).then(|| unsafe {
        InSubquery {
            test: Expr::from_raw(link.testexpr),
            subquery: Query::from_raw(link.subselect.cast()),
        }
    })
}

/// Whether a node's value depends only on its children and the current row. A NULL or long constant does not qualify.
pub fn depends_only_on_children(expr: Expr) -> bool {
    use NodeTag::{T_Aggref, T_Const, T_Param, T_Query, T_SubLink, T_WindowFunc};
    match expr.tag() {
        T_Param | T_SubLink | T_Query | T_Aggref | T_WindowFunc => false,
        T_Const => expr.constant().flatten().is_some_and(params::is_short),
        _ => true,
    }
}
