//! Watched statements' filters and joins, as a workload for a refresh.
//!
//! Only statements that the user may see are taken. They are not stored with the model's options, so
//! its owner learns none of their constants.

use monom_pipeline::database::identifier;

use crate::pg::{Oid, catalog};
use crate::watch::guard::Estimator;
use crate::watch::statements;
use crate::watch::summary::{Equality, QuerySummary};

/// Those of the statements that took longest are taken first.
const MOST_QUERIES: usize = 2000;

#[derive(Default)]
pub struct Observed {
    /// `SELECT count(*)` of one of the tables, or of a join of them.
    pub queries: Vec<String>,
    /// Whether a model's estimate of a plain filter on one of them was far off.
    pub has_misestimate: bool,
}

impl Observed {
    pub fn of(relations: &[Oid]) -> Self {
        let mut watched = statements::of_database();
        watched.retain(|shape| shape.key.is_visible());
        watched.sort_by(|left, right| right.history.total_ms().total_cmp(&left.history.total_ms()));
        let mut observed = Self::default();
        for (shape, outline) in watched
            .iter()
            .filter_map(|shape| Some((shape, shape.summary()?)))
        {
            let is_ours = |&at: &usize| relations.contains(&outline.tables[at].relation.into());
            let ours: Vec<_> = (0..outline.tables.len()).filter(is_ours).collect();
            let filtered = ours
                .iter()
                .filter(|&&at| !outline.tables[at].filters.is_empty());
            let worst = shape
                .history
                .tally(Estimator::Learned)
                .worst
                .unwrap_or_default();
            observed.has_misestimate |= filtered.clone().any(|&at| {
                let table = &outline.tables[at];
                !table.has_odd_clause && worst.blames(table.relation.into())
            });

            let mut joins = outline.joins();
            joins.retain(|join| !join[0].is_merged && join[0].tables.iter().all(is_ours));
            if joins.len() > 1 {
                joins.push(joins.concat());
            }
            let of_tables = filtered.map(|&at| count(&outline, &[at], &[]));
            let of_joins = joins
                .iter()
                .map(|join| count(&outline, &tables_of(join), join));
            observed.queries.extend(of_tables.chain(of_joins).flatten());
        }
        observed.queries.truncate(MOST_QUERIES);
        observed.queries.sort_unstable();
        observed.queries.dedup();
        observed
    }
}

fn tables_of(equalities: &[Equality]) -> Vec<usize> {
    let mut tables: Vec<_> = equalities
        .iter()
        .flat_map(|equality| equality.tables)
        .collect();
    tables.sort_unstable();
    tables.dedup();
    tables
}

/// `None` if a column is gone.
fn count(outline: &QuerySummary, tables: &[usize], equalities: &[Equality]) -> Option<String> {
    let relation = |at: usize| Oid::from(outline.tables[at].relation);
    let column = |at: usize, number: i16| {
        let name = catalog::attribute(relation(at), number)?.name;
        Some(format!("t{at}.{}", identifier(&name)))
    };
    let mut conditions = Vec::new();
    for &Equality {
        tables, columns, ..
    } in equalities
    {
        let [left, right] = [0, 1].map(|side| column(tables[side], columns[side]));
        conditions.push(format!("{} = {}", left?, right?));
    }
    for &at in tables {
        for filter in &outline.tables[at].filters {
            conditions.push(format!("{} {}", column(at, filter.column)?, filter.test));
        }
    }
    let item = |&at: &usize| format!("{} t{at}", catalog::qualified_name(relation(at)));
    let from: Vec<_> = tables.iter().map(item).collect();
    Some(format!(
        "SELECT count(*) FROM {} WHERE {}",
        from.join(", "),
        conditions.join(" AND ")
    ))
}
