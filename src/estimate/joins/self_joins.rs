//! Estimates a table's join to itself on several columns, whose selectivities PostgreSQL and the join model multiply.

use pgrx::pg_sys::{JoinType, Oid};
use rustc_hash::FxHashMap;

use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::{ExprKind, Var};
use crate::pg::optimizer::{Join, Rel, RestrictInfo};
use crate::store::model::cache;

/// The results of [`dependence`] so far, for a table and some of its columns.
pub type Dependences = FxHashMap<(Oid, Vec<i16>), f64>;

/// Returns how many times more rows agree on all of a self-join's columns than would if those were independent. The
/// result ignores the filters, so it keeps estimates monotone. It is 1 for any other join.
pub fn dependence<'a, 'p: 'a>(
    join: Join<'p, '_>,
    known: &mut Dependences,
    estimate: impl Fn(Rel) -> Option<&'a ScanEstimate<'p>>,
) -> f64 {
    let root = join.root;
    let relation = |column: Var| Some(root.table(root.rel(column.rti)?)?.relation);
    let same_column = |clause: RestrictInfo| {
        let ExprKind::Binary(binary) = ExprKind::of(clause.expression()) else {
            return None;
        };
        let (left, right) = (binary.left.var()?, binary.right.var()?);
        let is_same = left.attnum == right.attnum && relation(left)? == relation(right)?;
        is_same.then_some((
            [left.rti.min(right.rti), left.rti.max(right.rti)],
            left.attnum,
        ))
    };
    if join.join_type() != JoinType::JOIN_INNER || join.clauses().nth(1).is_none() {
        return 1.0;
    }
    let equalities = join.clauses().filter(|clause| clause.is_equality());
    let mut equated: Vec<_> = equalities.filter_map(same_column).collect();
    equated.sort_unstable();
    let of_pair = |equated: &[([u32; 2], i16)]| {
        let attnums: Vec<_> = equated.iter().map(|&(_, attnum)| attnum).collect();
        let rel = root.rel(equated[0].0[0])?;
        let key = (root.table(rel)?.relation, attnums);
        // Only a result is kept, since another reference to the table may be estimated or visible where this one is not.
        let dependence = known
            .get(&key)
            .copied()
            .or_else(|| of_columns(join, estimate(rel)?, &key.1))?;
        known.insert(key, dependence);
        Some(dependence)
    };
    equated
        .chunk_by(|left, right| left.0 == right.0)
        .filter_map(of_pair)
        .product()
}

/// Returns `None` unless two of the columns are learned and visible, and no learned key has several of them.
fn of_columns(
    join: Join,
    ScanEstimate { scan, .. }: &ScanEstimate,
    attnums: &[i16],
) -> Option<f64> {
    let serving = &scan.serving;
    let columns: Vec<_> = attnums
        .iter()
        .filter_map(|&attnum| serving.layout.column(attnum))
        .collect();
    let mask = columns.iter().fold(0, |mask, column| mask | 1 << column);
    if columns.len() < 2
        || serving.change.is_stale()
        || !serving.is_visible(join.root, scan.rel, mask, &[])
    {
        return None;
    }
    let mut keys = cache::joins(&serving.bound)
        .into_iter()
        .flat_map(|joins| &joins.keys);
    let has_key =
        keys.any(|key| key.attnums.len() > 1 && key.attnums.iter().all(|it| attnums.contains(it)));
    (!has_key).then(|| serving.model().summary().self_join_dependence(&columns))
}
