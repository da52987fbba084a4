//! A table's indexes, as the planner knows them before it has built any path.

use pgrx::pg_sys;

use super::rel::Rel;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use crate::pg::base::list::{items, list_of};
use crate::pg::base::node::wrapper;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::{Binary, ExprKind};

wrapper! {
    Index(pg_sys::IndexOptInfo)
}

impl<'a> Index<'a> {
    /// Returns the indexes that the query may use. A partial one is among them only once the table has been sized.
    pub fn usable(rel: Rel<'a>) -> impl Iterator<Item = Self> {
        // SAFETY: `indexlist` is a list of indexes that live as long as the relation.
        let all = unsafe { Self::list(rel.get().indexlist) };
        all.filter(|index| index.get().indpred.is_null() || index.get().predOK)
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

    fn key(self, column: usize) -> Option<Expr<'a>> {
        // SAFETY: `indextlist` has a target entry for each of the index's columns.
        unsafe {
            let entry = items::<pg_sys::TargetEntry>(self.get().indextlist).nth(column)?;
            Some(Expr::from_raw((*entry).expr.cast()).strip_relabel())
        }
    }

    pub fn is_key(self, column: usize, expr: Expr) -> bool {
        let expr = expr.strip_relabel().raw();
        // SAFETY: both are expressions of the same query level.
        (self.key(column))
            .is_some_and(|key| unsafe { pg_sys::equal(key.raw().cast(), expr.cast()) })
    }

    /// Returns what a clause compares a key column with, if the index supports that comparison.
    pub fn compared_with<'c>(self, column: usize, clause: RestrictInfo<'c>) -> Option<Expr<'c>> {
        assert!(column < self.key_columns());
        let Binary {
            left,
            right,
            operator,
            ..
        } = match ExprKind::of(clause.expression()) {
            ExprKind::Binary(binary) => binary,
            ExprKind::Quantified { binary, is_all } if !is_all => binary,
            _ => return None,
        };
        // SAFETY: there is an operator family for each key column, and the lookups take any OID.
        unsafe {
            let (operator, other) = match self.is_key(column, left) {
                true => (operator, right),
                false if self.is_key(column, right) => (pg_sys::get_commutator(operator), left),
                false => return None,
            };
            pg_sys::op_in_opfamily(operator, *self.get().opfamily.add(column)).then_some(other)
        }
    }

    /// Returns PostgreSQL's estimate of the table's rows for one value of the first column.
    pub fn rows_per_value(self, root: Root) -> f64 {
        let Some(key) = self
            .key(0)
            .filter(|_| !self.is_unique() || self.key_columns() > 1)
        else {
            return 1.0;
        };
        let mut column = pg_sys::VariableStatData::default();
        // SAFETY: the key is an expression of this query level. Its statistics are released as `ReleaseVariableStats`
        // does, or else by the abort.
        unsafe {
            pg_sys::examine_variable(root.raw(), key.raw(), 0, &mut column);
            let values = pg_sys::get_variable_numdistinct(&mut column, &mut false);
            if let Some(release) = column.freefunc.filter(|_| !column.statsTuple.is_null()) {
                release(column.statsTuple);
            }
            (self.tuples() / values).max(1.0)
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
