//! Estimates the selectivity of an index scan's quals, in the form that `amcostestimate` needs.

use crate::estimate::clause::param_equality;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::pg::optimizer::{IndexClause, IndexPath, QualSelectivity, RestrictInfo};

/// Returns selectivities for an index path's quals, whose product is right for any leading columns, as a btree needs.
///
/// The first qual on each index column gets that column's selectivity given the columns before it, and the column's
/// other quals are hidden. Quals that the model cannot estimate are not listed, and keep PostgreSQL's selectivity.
pub fn qual_selectivities<'a>(
    table: &ScanEstimate,
    path: IndexPath<'a>,
) -> Vec<QualSelectivity<'a>> {
    let scan = &table.scan;
    let with_condition = |clause: IndexClause<'a>| {
        let condition = scan.condition_of(clause.restrict_info())?.as_ref().ok()?;
        Some((clause, condition))
    };
    let learned: Vec<_> = path.clauses().filter_map(with_condition).collect();
    let (mut quals, mut count, mut previous) = (Vec::new(), 0, 1.0);
    for on_column in learned.chunk_by(|(left, _), (right, _)| left.column() == right.column()) {
        count += on_column.len();
        let leading = &learned[..count];
        let estimate = match count == scan.conditions().count() {
            true => &table.learned,
            false => &scan.estimate(leading.iter().map(|&(_, condition)| condition)),
        };
        let is_leading =
            |clause: RestrictInfo| leading.iter().any(|(it, _)| it.restrict_info() == clause);
        let joint = estimate.selectivity * scan.evaluated_selectivity(estimate, is_leading);
        let joint = joint.max(1.0 / scan.tuples.max(1.0));
        let mut conditional = Some((joint / previous).min(1.0));
        for qual in on_column.iter().flat_map(|(clause, _)| clause.quals()) {
            let selectivity = conditional.take();
            quals.push(QualSelectivity { qual, selectivity });
        }
        previous = joint;
    }
    add_param_equalities(scan, path, &mut quals);
    quals
}

/// Adds the average selectivity of each equality with an unknown value, given those before it.
fn add_param_equalities<'a>(
    scan: &Scan,
    path: IndexPath<'a>,
    quals: &mut Vec<QualSelectivity<'a>>,
) {
    let (mut columns, mut previous) = (Vec::new(), 1.0);
    for clause in path.clauses() {
        let mut equalities = scan.param_equalities();
        if let Some((_, column)) = equalities.find(|&(it, _)| it == clause.restrict_info()) {
            columns.push(column);
            let joint = param_equality::selectivity(&scan.serving, &columns);
            let selectivity = Some((joint / previous).min(1.0));
            for qual in clause.quals() {
                quals.push(QualSelectivity { qual, selectivity });
            }
            previous = joint;
        }
    }
}
