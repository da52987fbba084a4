//! Expanding a comparison of rows, as keyset paging writes it, into comparisons of single columns.

use monom_models::query::Op;
use pgrx::pg_sys;
use pgrx::pg_sys::{BOOLOID, NodeTag, Oid, make_opclause};

use super::expr::Expr;
use crate::pg::base::list::{list_of, oids};
use crate::pg::base::memory::MemoryContext;
use crate::pg::catalog::btree::Comparison;

/// Expands `(a, b) > (x, y)` to `a > x OR (a >= x AND b > y)`. It has `>=` and not `=`, so that each part only
/// loosens when the whole does.
///
/// PostgreSQL's estimator evaluates only the first pair. So this returns `None` if a later one needs evaluating.
pub(super) fn expand<'a>(
    node: &'a pg_sys::RowCompareExpr,
    memory: MemoryContext<'a>,
) -> Option<Expr<'a>> {
    // SAFETY: these three are lists of OIDs, with an item for each pair.
    let [operators, opfamilies, collations] =
        [node.opnos, node.opfamilies, node.inputcollids].map(|list| unsafe { oids(list) });
    // SAFETY: both sides are lists of expressions.
    let pairs: Vec<_> = unsafe { Expr::list(node.largs).zip(Expr::list(node.rargs)) }.collect();
    let is_plain = |side: Expr| {
        matches!(side.tag(), NodeTag::T_Const | NodeTag::T_Param) || side.contains_vars()
    };
    let mut later = pairs.iter().skip(1);
    if !later.all(|&(left, right)| is_plain(left) && is_plain(right)) {
        return None;
    }
    // SAFETY: each operator takes the types of its pair, and the new nodes are in `memory`.
    memory.enter(|| unsafe {
        let compare = |index: usize, operator: Oid| {
            let (left, right) = (pairs[index].0.raw().cast(), pairs[index].1.raw().cast());
            let (none, input) = (Oid::INVALID, collations[index]);
            let call = make_opclause(operator, BOOLOID, false, left, right, none, input);
            pg_sys::set_opfuncid(call.cast());
            call
        };
        let last = pairs.len().checked_sub(1)?;
        let mut rest = compare(last, operators[last]);
        for index in (0..last).rev() {
            let [strict, loose] = strict_and_loose(operators[index], opfamilies[index])?;
            let tied = pg_sys::make_andclause(list_of([compare(index, loose), rest]));
            rest = pg_sys::make_orclause(list_of([compare(index, strict), tied]));
        }
        Some(Expr::from_raw(rest.cast()))
    })
}

/// Returns the operators `<` and `<=` when given either of them, and likewise `>` and `>=`.
fn strict_and_loose(operator: Oid, opfamily: Oid) -> Option<[Oid; 2]> {
    let given = Comparison::of(operator, opfamily)?;
    let find = |op| Comparison { op, ..given }.operator(opfamily);
    Some(match given.op {
        Op::Lt | Op::Le => [find(Op::Lt)?, find(Op::Le)?],
        _ => [find(Op::Gt)?, find(Op::Ge)?],
    })
}
