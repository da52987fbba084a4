//! The learned selectivity of an index scan's conditions.

use monom_models::query::Condition;

use crate::estimate::clause::param_equality;
use crate::estimate::scan::{LearnedEstimate, Scan, ScanEstimate};
use crate::pg::optimizer::{IndexClause, IndexPath, QualSelectivity, RestrictInfo};

struct LearnedIndexClause<'a, 's> {
    indexed: IndexClause<'a>,
    condition: &'s Condition,
}

/// The first qual on each index column gets that column's selectivity given the columns before it,
/// and the others are hidden. The product is then right for any leading columns, which is what a btree
/// asks for. Quals that the model cannot estimate are not listed, and keep PostgreSQL's selectivity.
pub fn qual_selectivities<'a>(
    estimate: &ScanEstimate,
    path: IndexPath<'a>,
) -> Vec<QualSelectivity<'a>> {
    let scan = &estimate.scan;
    let if_learned = |indexed: IndexClause<'a>| {
        Some(LearnedIndexClause {
            indexed,
            condition: scan.condition_of(indexed.restrict_info())?.as_ref().ok()?,
        })
    };
    let learned: Vec<_> = path.clauses().filter_map(if_learned).collect();
    let (mut quals, mut leading, mut share_before) = (Vec::new(), 0, 1.0);
    for on_column in learned.chunk_by(|left, right| left.indexed.column() == right.indexed.column())
    {
        leading += on_column.len();
        let is_leading = |clause: RestrictInfo| {
            learned[..leading]
                .iter()
                .any(|lead| lead.indexed.restrict_info() == clause)
        };
        let share_of = |estimate: &LearnedEstimate| {
            estimate.selectivity * scan.evaluated_selectivity(estimate, is_leading)
        };
        let share = if leading == scan.conditions().count() {
            share_of(&estimate.learned)
        } else {
            share_of(&scan.estimate(learned[..leading].iter().map(|clause| clause.condition)))
        };
        let share = share.max(1.0 / scan.tuples.max(1.0));
        let mut given_before = Some((share / share_before).min(1.0));
        let column_quals = on_column.iter().flat_map(|clause| clause.indexed.quals());
        quals.extend(column_quals.map(|qual| QualSelectivity {
            qual,
            selectivity: given_before.take(),
        }));
        share_before = share;
    }
    quals.extend(averaged_selectivities(scan, path));
    quals
}

/// Likewise for equalities with unknown values, each given those before it.
fn averaged_selectivities<'a>(scan: &Scan, path: IndexPath<'a>) -> Vec<QualSelectivity<'a>> {
    let (mut quals, mut columns, mut share_before) = (Vec::new(), Vec::new(), 1.0);
    for indexed in path.clauses() {
        if let Some((_, column)) = scan
            .param_equalities()
            .find(|&(clause, _)| clause == indexed.restrict_info())
        {
            columns.push(column);
            let share = param_equality::selectivity(&scan.serving, &columns);
            let selectivity = Some((share / share_before).min(1.0));
            quals.extend(
                indexed
                    .quals()
                    .map(|qual| QualSelectivity { qual, selectivity }),
            );
            share_before = share;
        }
    }
    quals
}
