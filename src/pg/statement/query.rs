//! A query after analysis and before planning, and the tables' columns that its expressions read.
//!
//! SAFETY, for this whole file: as in `expr.rs`. Nothing here locks a table or runs a function.

use std::ffi::{CStr, c_void};
use std::hash::Hasher;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{CmdType, NodeTag, Oid, RTEKind};
use rustc_hash::FxHasher;
use smallvec::SmallVec;

use crate::pg::base::ffi;
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::params;

/// A column is followed through this many subqueries, joins and arms in all.
const MOST_STEPS: u32 = 64;

wrapper! {
    /// One query level of a statement, after parse analysis and rewriting.
    Query(pg_sys::Query)
}

/// A level, after those that it lies within.
#[derive(Clone)]
pub struct QueryScope<'a>(Vec<Query<'a>>);

/// One mention of a user's table.
#[derive(Clone, Copy, PartialEq)]
pub struct TableRef {
    pub relation: Oid,
    entry: *const pg_sys::RangeTblEntry,
}

#[derive(Clone, Copy, PartialEq)]
pub struct TableColumn {
    pub table: TableRef,
    pub attnum: i16,
    /// On the way up, rows were merged by GROUP BY or DISTINCT, or came through a recursion.
    pub is_merged: bool,
}

/// `x IN (SELECT ...)`.
pub struct InSubquery<'a> {
    /// On the subquery's columns, which [`Scope::columns`] finds when it is given the subquery.
    pub test: Expr<'a>,
    pub subquery: Query<'a>,
}

impl TableRef {
    fn of(entry: &pg_sys::RangeTblEntry) -> Option<Self> {
        let is_users_table = entry.rtekind == RTEKind::RTE_RELATION
            && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
            && entry.relkind as u8 != pg_sys::RELKIND_VIEW;
        is_users_table.then_some(Self {
            relation: entry.relid,
            entry,
        })
    }
}

impl<'a> Query<'a> {
    /// As [`super::planned_stmt::FinishedPlan::query_id`].
    pub fn id(self) -> u64 {
        u64::from_ne_bytes(self.get().queryId.to_ne_bytes())
    }

    /// A PL/pgSQL expression is planned as a query that reads nothing.
    pub fn may_read_tables(self) -> bool {
        !self.get().rtable.is_null() || self.get().hasSubLinks
    }

    fn entries(self) -> impl Iterator<Item = &'a pg_sys::RangeTblEntry> {
        unsafe { items(self.get().rtable).map(|entry| &*entry) }
    }

    /// Tells apart statements of one identifier that read other tables: those of another schema, or of a
    /// view that has been replaced. It is quick, and leaves out the subqueries of expressions.
    pub fn tables_hash(self) -> u32 {
        let (mut hasher, mut pending) = (
            FxHasher::default(),
            SmallVec::<[Self; 8]>::from_elem(self, 1),
        );
        while let Some(level) = pending.pop() {
            for entry in level.entries() {
                hasher.write_u32(entry.relid.to_u32());
                pending.extend(
                    (!entry.subquery.is_null()).then(|| unsafe { Self::from_raw(entry.subquery) }),
                );
            }
            let ctes = unsafe { items::<pg_sys::CommonTableExpr>(level.get().cteList) };
            pending.extend(ctes.map(|cte| unsafe { Self::from_raw((*cte).ctequery.cast()) }));
        }
        hasher.finish() as u32
    }

    /// Those that it reads, and not one that it only inserts into.
    pub fn tables(self) -> impl Iterator<Item = TableRef> {
        let query = self.get();
        let entries = self.entries();
        let is_insert = query.commandType == CmdType::CMD_INSERT;
        entries.filter_map(move |entry| TableRef::of(entry).filter(|_| !is_insert))
    }

    /// Those of WHERE and of every ON.
    pub fn quals(self) -> Vec<Expr<'a>> {
        let mut pending = vec![self.get().jointree.cast::<pg_sys::Node>()];
        let mut conditions = Vec::new();
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        conditions.push(self.get().mergeJoinCondition);
        while let Some(node) = pending.pop() {
            match unsafe { node.as_ref() }.map(|node| node.type_) {
                Some(NodeTag::T_FromExpr) => {
                    let from = unsafe { &*node.cast::<pg_sys::FromExpr>() };
                    pending.extend(unsafe { items(from.fromlist) });
                    conditions.push(from.quals);
                }
                Some(NodeTag::T_JoinExpr) => {
                    let join = unsafe { &*node.cast::<pg_sys::JoinExpr>() };
                    pending.extend([join.larg, join.rarg]);
                    conditions.push(join.quals);
                }
                _ => {}
            }
        }
        let present = conditions.into_iter().filter(|node| !node.is_null());
        present
            .map(|node| unsafe { Expr::from_raw(node) })
            .collect()
    }

    /// What it groups by, in GROUP BY, DISTINCT and its windows.
    pub fn grouping_keys(self) -> Vec<Expr<'a>> {
        let query = self.get();
        unsafe {
            let windows = items::<pg_sys::WindowClause>(query.windowClause);
            let lists = windows.map(|window| (*window).partitionClause);
            let lists = lists.chain([query.groupClause, query.distinctClause]);
            let keys = |list| items(pg_sys::get_sortgrouplist_exprs(list, query.targetList));
            lists
                .flat_map(keys)
                .map(|node| Expr::from_raw(node))
                .collect()
        }
    }

    /// What it sorts by in ORDER BY, and the arguments of `min` and `max`, which may be planned as sorts.
    pub fn sort_keys(self) -> Vec<Expr<'a>> {
        let query = self.get();
        let sorted = unsafe {
            items(pg_sys::get_sortgrouplist_exprs(
                query.sortClause,
                query.targetList,
            ))
        };
        sorted
            .map(|node| unsafe { Expr::from_raw(node) })
            .chain(self.arguments_of_min_and_max())
            .collect()
    }

    /// Whether it has a LIMIT, or could be planned as if it had, as `min` and `max` are.
    pub fn may_stop_early(self) -> bool {
        !self.get().limitCount.is_null() || self.arguments_of_min_and_max().next().is_some()
    }

    fn arguments_of_min_and_max(self) -> impl Iterator<Item = Expr<'a>> {
        let expression =
            |entry: *mut pg_sys::TargetEntry| unsafe { Expr::from_raw((*entry).expr.cast()) };
        let argument = move |output: Expr| unsafe {
            let call = (output.tag() == NodeTag::T_Aggref)
                .then(|| output.cast_unchecked::<pg_sys::Aggref>())?;
            let name = pg_sys::get_func_name(call.aggfnoid);
            let is_extreme = !name.is_null() && [c"min", c"max"].contains(&CStr::from_ptr(name));
            items(call.args)
                .next()
                .filter(|_| is_extreme)
                .map(expression)
        };
        unsafe { items(self.get().targetList) }
            .map(expression)
            .filter_map(argument)
    }

    fn output(self, number: i16) -> Option<Expr<'a>> {
        (self.get().commandType == CmdType::CMD_SELECT).then_some(())?;
        let entry = unsafe { pg_sys::get_tle_by_resno(self.get().targetList, number).as_ref() }?;
        Some(unsafe { Expr::from_raw(entry.expr.cast()) })
    }

    fn merges_rows(self) -> bool {
        !self.get().groupClause.is_null() || !self.get().distinctClause.is_null()
    }

    /// The subqueries and CTEs right beneath it.
    fn subqueries(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn collect(node: *mut pg_sys::Node, found: *mut c_void) -> bool {
            unsafe {
                if node
                    .as_ref()
                    .is_some_and(|node| node.type_ == NodeTag::T_Query)
                {
                    (*found.cast::<Vec<Query>>()).push(Query::from_raw(node.cast()));
                    return false;
                }
                ffi::expression_tree_walker(node, collect, found)
            }
        }
        let mut found = Vec::<Self>::new();
        let context = (&raw mut found).cast();
        unsafe { pg_guard_ffi_boundary(|| ffi::query_tree_walker(self.0, collect, context, 0)) };
        found
    }
}

impl<'a> QueryScope<'a> {
    /// Each level of a statement.
    pub fn all(statement: Query<'a>) -> impl Iterator<Item = Self> {
        let mut pending = vec![Self(vec![statement])];
        std::iter::from_fn(move || {
            let scope = pending.pop()?;
            let subqueries = scope.level().subqueries().into_iter();
            pending.extend(subqueries.rev().map(|subquery| scope.within(subquery)));
            Some(scope)
        })
    }

    pub fn level(&self) -> Query<'a> {
        self.0[self.0.len() - 1]
    }

    fn within(&self, subquery: Query<'a>) -> Self {
        Self([&self.0[..], &[subquery]].concat())
    }

    fn outwards(&self, levels: u32) -> Option<Self> {
        let last = self.0.len().checked_sub(1 + levels as usize)?;
        Some(Self(self.0[..=last].to_vec()))
    }

    /// The tables' columns that an expression is, as it stands: one for each arm of a set operation, and
    /// none if it computes anything. `subquery` is that of the [`InSubquery`] whose test it is in.
    pub fn columns(&self, expression: Expr, subquery: Option<Query<'a>>) -> Vec<TableColumn> {
        let mut search = Search {
            found: Vec::new(),
            steps_left: MOST_STEPS,
        };
        match subquery.zip(sublink_column(expression)) {
            Some((subquery, number)) => search.output(&self.within(subquery), number, false),
            None => search.expression(self, expression, false),
        };
        search.found
    }
}

struct Search {
    found: Vec<TableColumn>,
    steps_left: u32,
}

impl Search {
    fn expression(&mut self, scope: &QueryScope, expression: Expr, is_merged: bool) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        let var = Some(expression.strip_relabel()).filter(|var| var.tag() == NodeTag::T_Var)?;
        let var =
            Some(unsafe { var.cast_unchecked::<pg_sys::Var>() }).filter(|var| var.varattno > 0)?;
        let (scope, number) = (scope.outwards(var.varlevelsup)?, var.varattno);
        let entry = scope.level().entries().nth(var.varno as usize - 1)?;
        let listed = |list| unsafe { items::<pg_sys::Node>(list) }.nth(number as usize - 1);
        let stands_for = match entry.rtekind {
            RTEKind::RTE_JOIN => listed(entry.joinaliasvars),
            #[cfg(feature = "pg18")]
            RTEKind::RTE_GROUP => listed(entry.groupexprs),
            RTEKind::RTE_SUBQUERY if !entry.subquery.is_null() => {
                return self.output(
                    &scope.within(unsafe { Query::from_raw(entry.subquery) }),
                    number,
                    is_merged,
                );
            }
            RTEKind::RTE_CTE => {
                let owner = scope.outwards(entry.ctelevelsup)?;
                let cte = unsafe {
                    items::<pg_sys::CommonTableExpr>(owner.level().get().cteList)
                        .find(|&cte| {
                            CStr::from_ptr((*cte).ctename) == CStr::from_ptr(entry.ctename)
                        })
                        .map(|cte| &*cte)
                }?;
                let body = owner.within(unsafe { Query::from_raw(cte.ctequery.cast()) });
                return self.output(&body, number, is_merged || cte.cterecursive);
            }
            _ => {
                let column = TableColumn {
                    table: TableRef::of(entry)?,
                    attnum: number,
                    is_merged,
                };
                self.found
                    .extend((!self.found.contains(&column)).then_some(column));
                return Some(());
            }
        };
        let stands_for = stands_for.filter(|node| !node.is_null())?;
        self.expression(&scope, unsafe { Expr::from_raw(stands_for) }, is_merged)
    }

    fn output(&mut self, scope: &QueryScope, number: i16, is_merged: bool) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        let level = scope.level();
        if level.get().setOperations.is_null() {
            let is_merged = is_merged || level.merges_rows();
            return self.expression(scope, level.output(number)?, is_merged);
        }
        for arm in level.entries().filter(|entry| !entry.subquery.is_null()) {
            self.output(
                &scope.within(unsafe { Query::from_raw(arm.subquery) }),
                number,
                is_merged,
            );
        }
        Some(())
    }
}

pub fn as_in_subquery(expr: Expr) -> Option<InSubquery> {
    (expr.tag() == NodeTag::T_SubLink).then_some(())?;
    let link = unsafe { expr.cast_unchecked::<pg_sys::SubLink>() };
    (link.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK).then(|| InSubquery {
        test: unsafe { Expr::from_raw(link.testexpr) },
        subquery: unsafe { Query::from_raw(link.subselect.cast()) },
    })
}

fn sublink_column(expr: Expr) -> Option<i16> {
    let parameter = Some(expr.strip_relabel()).filter(|node| node.tag() == NodeTag::T_Param)?;
    let parameter = unsafe { parameter.cast_unchecked::<pg_sys::Param>() };
    (parameter.paramkind == pg_sys::ParamKind::PARAM_SUBLINK).then_some(parameter.paramid as i16)
}

/// Whether its value is fixed by those of its parts and columns, and it is no NULL or long constant.
pub fn depends_only_on_children(expr: Expr) -> bool {
    use NodeTag::{T_Aggref, T_Const, T_Param, T_Query, T_SubLink, T_WindowFunc};
    match expr.tag() {
        T_Param | T_SubLink | T_Query | T_Aggref | T_WindowFunc => false,
        T_Const => expr.constant().flatten().is_some_and(params::is_short),
        _ => true,
    }
}
