//! A comparison of rows, as keyset paging writes it, spelled out column by column.
//!
//! SAFETY, for this whole file: as in `expr.rs`. The node's lists all have one length.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use crate::pg::base::list::{items, list_of, oids};

/// `(a, b) > (x, y)` is `a > x OR (a >= x AND b > y)`, whose every part loosens along with it.
///
/// PostgreSQL evaluates only the first pair, so this is `None` if a later one has anything to evaluate.
pub(in crate::pg) unsafe fn expand(
    comparison: &pg_sys::RowCompareExpr,
) -> Option<*mut pg_sys::Node> {
    unsafe {
        let [operators, families, collations] = [
            comparison.opnos,
            comparison.opfamilies,
            comparison.inputcollids,
        ]
        .map(|list| oids(list));
        let pairs: Vec<_> = items(comparison.largs)
            .zip(items(comparison.rargs))
            .collect();
        let is_plain = |side: *mut pg_sys::Node| {
            matches!((*side).type_, NodeTag::T_Const | NodeTag::T_Param)
                || pg_sys::contain_var_clause(side)
        };
        let mut later = pairs
            .iter()
            .skip(1)
            .flat_map(|&(left, right)| [left, right]);
        later.all(is_plain).then_some(())?;

        let compare = |at: usize, operator: Oid| {
            let (left, right) = pairs[at];
            let call = pg_sys::make_opclause(
                operator,
                pg_sys::BOOLOID,
                false,
                left.cast(),
                right.cast(),
                Oid::INVALID,
                collations[at],
            );
            pg_sys::set_opfuncid(call.cast());
            call
        };
        let last = pairs.len().checked_sub(1)?;
        let mut rest = compare(last, operators[last]);
        for at in (0..last).rev() {
            let [strict, loose] = strict_and_loose(operators[at], families[at])?;
            let tied = pg_sys::make_andclause(list_of([compare(at, loose), rest]));
            rest = pg_sys::make_orclause(list_of([compare(at, strict), tied]));
        }
        Some(rest.cast())
    }
}

/// `<` and `<=` for either of them, and likewise `>` and `>=`.
unsafe fn strict_and_loose(operator: Oid, family: Oid) -> Option<[Oid; 2]> {
    let (mut strategy, mut left, mut right) = (0, Oid::INVALID, Oid::INVALID);
    unsafe {
        pg_sys::get_op_opfamily_properties(
            operator,
            family,
            false,
            &mut strategy,
            &mut left,
            &mut right,
        );
        let strategies = if strategy < pg_sys::BTEqualStrategyNumber as i32 {
            [
                pg_sys::BTLessStrategyNumber,
                pg_sys::BTLessEqualStrategyNumber,
            ]
        } else {
            [
                pg_sys::BTGreaterStrategyNumber,
                pg_sys::BTGreaterEqualStrategyNumber,
            ]
        };
        let operators = strategies
            .map(|wanted| pg_sys::get_opfamily_member(family, left, right, wanted as i16));
        (!operators.contains(&Oid::INVALID)).then_some(operators)
    }
}
