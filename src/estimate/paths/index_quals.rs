//! Estimates the selectivity of an index scan's quals, in the form that `amcostestimate` needs.

use crate::estimate::clause::param_equality;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::pg::optimizer::{IndexClause, IndexPath, QualSelectivity, RestrictInfo, Root};

/// What the model makes of an index path.
pub struct IndexSelectivities<'a> {
    pub quals: Vec<QualSelectivity<'a>>,
    /// Multiplies the selectivity of the quals and the index's predicate together.
    pub factor: f64,
}

impl Default for IndexSelectivities<'_> {
    fn default() -> Self {
        Self {
            quals: Vec::new(),
            factor: 1.0,
        }
    }
}

/// Returns selectivities for an index path's quals, whose product is right for any leading columns, as a btree needs.
///
/// The first qual on each index column gets that column's selectivity given the columns before it and the clauses that
/// the index's predicate implies. The column's other quals are hidden. Quals that the model cannot estimate are not
/// listed, and keep PostgreSQL's selectivity.
pub fn selectivities<'a>(
    root: Root,
    table: &ScanEstimate,
    path: IndexPath<'a>,
) -> IndexSelectivities<'a> {
    let (scan, index) = (&table.scan, path.scanned_index());
    let is_learned = |clause: RestrictInfo| scan.condition_of(clause).is_some_and(Result::is_ok);
    let learned: Vec<_> = path
        .clauses()
        .filter(|clause| is_learned(clause.restrict_info()))
        .collect();
    let is_implied = |&clause: &RestrictInfo| !path.has_clause(clause) && index.implies(clause);
    let implied: Vec<_> = scan
        .learned_clauses()
        .filter(|_| index.is_partial())
        .filter(is_implied)
        .collect();
    let joint_with = |leading: &[IndexClause]| {
        let is_chosen = |clause: RestrictInfo| {
            implied.contains(&clause) || leading.iter().any(|it| it.restrict_info() == clause)
        };
        let chosen = scan.clauses.iter().filter(|read| is_chosen(read.clause));
        let conditions = chosen.flat_map(|read| &read.condition);
        let estimate = match conditions.clone().count() == scan.conditions().count() {
            true => &table.learned,
            false => &scan.estimate(conditions),
        };
        let joint = estimate.selectivity * scan.evaluated_selectivity(estimate, is_chosen);
        joint.max(1.0 / scan.tuples.max(1.0))
    };
    let (mut quals, mut count, mut previous, mut factor) = (Vec::new(), 0, 1.0, 1.0);
    if !implied.is_empty() {
        // PostgreSQL multiplies in its own selectivity for the predicate, which has no clause to cache ours in.
        previous = joint_with(&[]);
        factor = previous
            / root
                .selectivity(implied.iter().copied(), None)
                .max(1.0 / scan.tuples.max(1.0));
    }
    for on_column in learned.chunk_by(|left, right| left.column() == right.column()) {
        count += on_column.len();
        let joint = joint_with(&learned[..count]);
        let mut conditional = Some((joint / previous).min(1.0));
        for qual in on_column.iter().flat_map(|clause| clause.quals()) {
            let selectivity = conditional.take();
            quals.push(QualSelectivity { qual, selectivity });
        }
        previous = joint;
    }
    add_param_equalities(scan, path, &mut quals);
    if let Some(correlation) = table
        .correlation
        .as_ref()
        .filter(|it| path.has_clause(it.clause))
    {
        factor *= correlation.factor;
    }
    IndexSelectivities { quals, factor }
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
