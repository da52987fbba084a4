//! Giving an index scan's cost the learned selectivity of its conditions.

use monom_models::query::Condition;

use super::level::Level;
use crate::pg::path::{IndexClause, IndexCost, IndexScan};
use crate::pg::rel::Clause;

#[derive(Default)]
pub struct Correction {
    quals: Vec<(Clause, Option<f64>)>,
    /// How many times more rows a learned join finds than PostgreSQL expects.
    join_factor: Option<f64>,
}

/// The first condition on each index column gets that column's selectivity given the columns before
/// it. The product is then right for any leading columns, which is what a btree asks for.
pub fn correct(level: &mut Level, path: IndexScan) -> Correction {
    level.size_all();
    let mut correction: Correction = Correction::default();
    if level
        .table(path.rel())
        .and_then(|table| table.sized())
        .is_none()
    {
        return correction;
    }
    if let Some(own) = path.parameterisation() {
        let is_indexed = |clause: Clause| path.clauses().any(|indexed| indexed.source() == clause);
        correction.join_factor = level
            .correct_parameterisation(path.rel(), own)
            .filter(|_| own.clauses().all(is_indexed));
    }
    path.update_rows();
    let Some(sized) = level.table(path.rel()).and_then(|table| table.sized()) else {
        return correction;
    };
    let condition = |indexed: IndexClause| {
        Some((
            indexed,
            sized
                .scan
                .learned()
                .find(|own| own.0 == indexed.source())?
                .1,
        ))
    };
    let learned: Vec<(IndexClause, &Condition)> = path.clauses().filter_map(condition).collect();
    let (mut through, mut before): (usize, f64) = (0, 1.0);
    for column in learned.chunk_by(|a, b| a.0.column() == b.0.column()) {
        through += column.len();
        let is_all: bool = through == sized.scan.learned().count();
        let share: f64 = if is_all {
            sized.estimate.share
        } else {
            sized
                .scan
                .estimate(learned[..through].iter().map(|own| own.1))
                .share
        };
        let share: f64 = share.max(1.0 / sized.scan.tuples.max(1.0));
        let mut given_before: Option<f64> = Some((share / before).min(1.0));
        correction.quals.extend(
            column
                .iter()
                .flat_map(|own| own.0.quals())
                .map(|qual| (qual, given_before.take())),
        );
        before = share;
    }
    correction
}

impl Correction {
    pub fn apply(self, path: IndexScan, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let mut cost: IndexCost = path.with_selectivities(&self.quals, cost);
        if let Some(factor) = self.join_factor {
            cost.scale(factor, path.rel().size().tuples);
        }
        cost
    }
}
