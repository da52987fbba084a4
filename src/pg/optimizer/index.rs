//! A table's indexes, as the planner knows them before it has built any path.

use std::hash::Hash;

use pgrx::pg_sys;

use super::rel::Rel;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use crate::pg::base::list::{items, list_of};
use crate::pg::base::node::wrapper;
use crate::pg::catalog;
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::nodes::{Binary, ExprKind};

wrapper! {
    Index(pg_sys::IndexOptInfo)
}

impl<'a> Index<'a> {
    /// Returns the indexes that the query may use. A partial one is among them only once the table has been sized.
    pub fn usable(rel: Rel<'a>) -> impl Iterator<Item = Self> {
        // SAFETY: `indexlist` is a list of indexes that live as long as the relation.
        unsafe { Self::list(rel.get().indexlist) }.filter(|index| index.is_usable())
    }

    /// Returns the index's entries, which for a partial index are fewer than the table's rows.
    pub fn tuples(self) -> f64 {
        self.get().tuples
    }

    pub fn is_unique(self) -> bool {
        self.get().unique
    }

    pub fn key_columns(self) -> usize {
        self.get().nkeycolumns as usize
    }

    /// Returns what tells the index from the table's others, and stays the same if a temporary table is created again.
    /// That is its access method and columns, which partitions share, and its name if it has expressions or a predicate.
    pub fn definition(self) -> impl Hash + use<'a> {
        let index = self.get();
        // SAFETY: `indexkeys` has a slot for each column.
        let columns =
            unsafe { std::slice::from_raw_parts(index.indexkeys, index.ncolumns as usize) };
        let needs_name = self.is_partial() || !index.indexprs.is_null();
        (
            index.relam,
            columns,
            needs_name.then(|| catalog::relation_name(index.indexoid)),
        )
    }

    pub fn is_partial(self) -> bool {
        !self.get().indpred.is_null()
    }

    /// Whether the query's clauses imply any predicate. Otherwise the index can serve only an arm of an OR.
    pub fn is_usable(self) -> bool {
        !self.is_partial() || self.get().predOK
    }

    pub(super) fn key(self, column: usize) -> Option<Expr<'a>> {
        // SAFETY: `indextlist` has a target entry for each of the index's columns.
        unsafe {
            let entry = items::<pg_sys::TargetEntry>(self.get().indextlist).nth(column)?;
            Some(Expr::from_raw((*entry).expr.cast()).strip_relabel())
        }
    }

    /// Returns the table's column that the index starts with, or `None` if it starts with an expression.
    pub fn first_column(self) -> Option<Var> {
        self.key(0)?.var()
    }

    fn is_key(self, column: usize, expr: Expr) -> bool {
        let expr = expr.strip_relabel().raw();
        // SAFETY: both are expressions of the same query level.
        let is_equal = |key: Expr| unsafe { pg_sys::equal(key.raw().cast(), expr.cast()) };
        self.key(column).is_some_and(is_equal)
    }

    /// Whether a clause compares a key column with a value, in a way that the index supports.
    pub fn matches(self, column: usize, clause: Expr) -> bool {
        assert!(column < self.key_columns());
        let Binary {
            left,
            right,
            operator,
            ..
        } = match ExprKind::of(clause) {
            ExprKind::Binary(binary) => binary,
            ExprKind::Quantified { binary, is_all } if !is_all => binary,
            _ => return false,
        };
        // SAFETY: there is an operator family for each key column, and the lookups take any OID.
        unsafe {
            let (operator, value) = match self.is_key(column, left) {
                true => (operator, right),
                false if self.is_key(column, right) => (pg_sys::get_commutator(operator), left),
                false => return false,
            };
            !value.contains_vars()
                && pg_sys::op_in_opfamily(operator, *self.get().opfamily.add(column))
        }
    }

    /// Returns the rows that PostgreSQL's statistics give the most common value of the first column.
    pub fn max_rows_per_value(self, root: Root) -> f64 {
        let Some(key) = self.key(0) else {
            return self.tuples();
        };
        let (mut column, mut common) = (
            pg_sys::VariableStatData::default(),
            pg_sys::AttStatsSlot::default(),
        );
        let (kind, part) = (
            pg_sys::STATISTIC_KIND_MCV as i32,
            pg_sys::ATTSTATSSLOT_NUMBERS as i32,
        );
        // SAFETY: the key is an expression of this query level, and a slot's frequencies are in descending order. The
        // statistics are released as `ReleaseVariableStats` does, or else by the abort.
        unsafe {
            pg_sys::examine_variable(root.raw(), key.raw(), 0, &mut column);
            let mut fraction = pg_sys::get_variable_numdistinct(&mut column, &mut false).recip();
            let (row, any_operator) = (column.statsTuple, pg_sys::Oid::INVALID);
            if let Some(release) = column.freefunc.filter(|_| !row.is_null()) {
                if pg_sys::get_attstatsslot(&mut common, row, kind, any_operator, part)
                    && common.nnumbers > 0
                {
                    fraction = fraction.max((*common.numbers).into());
                }
                pg_sys::free_attstatsslot(&mut common);
                release(row);
            }
            (self.tuples() * fraction).max(1.0)
        }
    }

    /// Whether every row of the index passes the clause, because of the index's predicate.
    pub fn implies(self, clause: RestrictInfo) -> bool {
        let (predicate, expr) = (self.get().indpred, clause.expression());
        // The proof assumes that the clause is immutable.
        // SAFETY: both are lists of expressions on the index's table.
        !predicate.is_null()
            && expr.is_immutable()
            && unsafe { pg_sys::predicate_implied_by(list_of([expr.raw()]), predicate, false) }
    }
}
