//! Building a Memoize path for the inner side of a nested loop.

use pgrx::pg_sys;

use super::join::Join;
use super::path::Path;
use super::relids::Relids;
use super::restrict_info::RestrictInfo;
use crate::pg::base::list::list_of;
use crate::pg::nodes::{Expr, ExprKind};

/// An outer column that a probe's rows depend on, with the operator by which the cache compares its values.
struct CacheKey<'a> {
    column: Expr<'a>,
    operator: pg_sys::Oid,
}

impl<'h> Join<'_, 'h> {
    /// Returns the columns by which a probe's rows could be cached. Returns `None` unless it is of a table, its join
    /// clauses are all hashable equalities with outer columns, and it meets the conditions of `get_memoize_path`.
    pub fn memoize_columns(self, probe: Path<'h>) -> Option<Vec<Expr<'h>>> {
        Some(
            self.cache_keys(probe)?
                .into_iter()
                .map(|key| key.column)
                .collect(),
        )
    }

    fn cache_keys(self, probe: Path<'h>) -> Option<Vec<CacheKey<'h>>> {
        let (inner, outer) = (self.inner.get(), self.outer.relids());
        let is_table = self.inner.rti() != 0 && self.root.table(self.inner).is_some();
        let clauses = probe.param_info()?.clauses();
        // SAFETY: settings change only on this thread, and the function takes a target or a list of clauses.
        let is_repeatable = unsafe {
            pg_sys::enable_memoize
                && [
                    inner.reltarget.cast(),
                    inner.baserestrictinfo.cast(),
                    probe.param_info()?.get().ppi_clauses.cast(),
                ]
                .into_iter()
                .all(|node| !pg_sys::contain_volatile_functions(node))
        };
        if !is_table
            || !is_repeatable
            || !inner.lateral_relids.is_null()
            || clauses.clone().next().is_none()
        {
            return None;
        }
        let key = |clause: RestrictInfo<'h>| {
            let (ExprKind::Binary(binary), raw) = (ExprKind::of(clause.expression()), clause.get())
            else {
                return None;
            };
            let is_of = |side: Expr, rels: &Relids| side.var().is_some_and(|var| rels.has(var.rti));
            let (column, other, operator) = match is_of(binary.left, &outer) {
                true => (binary.left, binary.right, raw.left_hasheqoperator),
                false => (binary.right, binary.left, raw.right_hasheqoperator),
            };
            let can_hash = ![raw.hashjoinoperator, operator].contains(&pg_sys::Oid::INVALID);
            // The cache compares a column in its own collation.
            let is_plain = is_of(column, &outer)
                && is_of(other, &self.inner.relids())
                && column.collation() == binary.collation;
            (can_hash && is_plain).then_some(CacheKey { column, operator })
        };
        clauses.map(key).collect()
    }

    /// Returns a Memoize that runs `miss` for each new key, and returns `rows` rows for each outer row.
    pub(super) fn memoize(self, miss: Path<'h>, rows: f64) -> Option<Path<'h>> {
        let keys = self.cache_keys(miss)?;
        // SAFETY: these are the arguments that `get_memoize_path` would pass for a join that is not to a unique key.
        unsafe {
            let columns = list_of(keys.iter().map(|key| key.column.raw()));
            let append = |list, key: &CacheKey| pg_sys::lappend_oid(list, key.operator);
            let operators = keys.iter().fold(std::ptr::null_mut(), append);
            let (root, inner, calls) = (self.root.raw(), self.inner.raw(), self.outer.rows());
            let path = pg_sys::create_memoize_path(
                root,
                inner,
                miss.raw(),
                columns,
                operators,
                false,
                false,
                calls,
            );
            let path = Path::from_raw(path.cast());
            path.set_rows(rows);
            Some(path)
        }
    }
}
