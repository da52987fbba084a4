//! Turns the filters and joins of watched statements into training queries for a refresh.
//!
//! Only statements that the user may see are taken. They are not stored with the model's options, so its owner learns
//! none of their constants.

use std::collections::BTreeSet;

use monom_pipeline::workload::{
    ColumnRef, Condition, Constant, Op, Statement, TableRef, split_array,
};

use crate::compat::summary_0_2;
use crate::pg::{Oid, catalog};
use crate::planner::overrides::TableSet;
use crate::watch::history::Estimator;
use crate::watch::statements;
use crate::watch::summary::{Equality, Filter, Operator, QuerySummary};

/// The most queries that are taken. The statements with the highest total time come first.
const MAX_QUERIES: usize = 2000;

pub struct WatchedWorkload {
    /// Queries that each count the rows of one filtered table, or of a join.
    pub queries: Vec<Statement>,
    /// Whether a model badly misestimated a table's plain comparisons, which training on them could correct.
    pub has_misestimate: bool,
}

impl WatchedWorkload {
    /// Collects the queries on `relations`. A statement yields one for each filtered table, one for each pair of
    /// joined tables, one for each larger join whose rows were counted, and one for all of its joins together.
    pub fn of(relations: &[Oid]) -> Self {
        let mut watched = statements::of_database();
        watched.retain(|statement| statement.key.is_visible());
        statements::sort_longest_first(&mut watched);
        let (mut queries, mut has_misestimate) = (Vec::new(), false);
        for statement in &watched {
            let Some(summary) = statement.summary().map(summary_0_2::upgrade) else {
                continue;
            };
            let worst = statement.history.tally(Estimator::Learned).worst;
            let is_wanted =
                |&index: &usize| relations.contains(&summary.tables[index].relation.into());
            for (index, table) in summary.tables.iter().enumerate() {
                if is_wanted(&index) && !table.filters.is_empty() {
                    has_misestimate |= !table.has_complex_clause
                        && worst.is_some_and(|worst| worst.blames(table.relation.into()));
                    queries.extend(query(&summary, [index].into(), &[]));
                }
            }
            let mut joins = summary.joins();
            joins.retain(|join| !join[0].is_merged && join[0].tables.iter().all(is_wanted));
            if joins.len() > 1 {
                let all = joins.concat();
                let counted = statement.history.corrections.counted_joins();
                joins.extend(counted.filter_map(|tables| join_within(&summary, &all, tables)));
                joins.push(all);
            }
            for join in joins {
                let tables = join.iter().flat_map(|equality| equality.tables).collect();
                queries.extend(query(&summary, tables, &join));
            }
        }
        queries.truncate(MAX_QUERIES);
        // Any fixed order will do, so that the model does not depend on the statements' timings.
        queries.sort_by_cached_key(Statement::to_sql);
        queries.dedup();
        Self {
            queries,
            has_misestimate,
        }
    }
}

/// Returns the equalities among a set of tables, if they connect all the tables that they mention.
fn join_within(
    summary: &QuerySummary,
    all: &[Equality],
    tables: TableSet,
) -> Option<Vec<Equality>> {
    let is_within = |index: &usize| tables.may_have(summary.tables[*index].relation.into());
    let within: Vec<_> = all
        .iter()
        .copied()
        .filter(|it| it.tables.iter().all(is_within))
        .collect();
    let mut connected = BTreeSet::from(within.first()?.tables);
    for equality in within.iter().cycle().take(within.len().pow(2)) {
        if equality
            .tables
            .iter()
            .any(|table| connected.contains(table))
        {
            connected.extend(equality.tables);
        }
    }
    let is_connected = within.iter().all(|it| connected.contains(&it.tables[0]));
    is_connected.then_some(within)
}

/// Builds the query that joins some of a summary's tables by `equalities`, and applies their filters. Returns `None`
/// if a column has been dropped or a filter cannot be learned from.
fn query(
    summary: &QuerySummary,
    tables: BTreeSet<usize>,
    equalities: &[Equality],
) -> Option<Statement> {
    let relation = |index: usize| Oid::from(summary.tables[index].relation);
    let column = |index: usize, attnum: i16| {
        let name = catalog::attribute(relation(index), attnum)?.name;
        Some(ColumnRef::column(Some(format!("t{index}")), name))
    };
    let mut query = Statement::default();
    for equality in equalities {
        let side = |side: usize| column(equality.tables[side], equality.columns[side]);
        query.joins.push((side(0)?, side(1)?));
    }
    for index in tables {
        query.tables.push(TableRef {
            schema: Some(catalog::schema_name(relation(index))),
            name: catalog::relation_name(relation(index)),
            alias: format!("t{index}"),
        });
        for filter in &summary.tables[index].filters {
            let column = column(index, filter.column)?;
            query.filter.push(condition(column, filter)?);
        }
    }
    Some(query)
}

/// Converts a filter to the pipeline's form. Its values become untyped constants, which reach SQL only as quoted
/// literals. Returns `None` for an array that is nested or holds a NULL.
fn condition(column: ColumnRef, filter: &Filter) -> Option<Condition> {
    let compare =
        |op, value: &String| Condition::compare(column.clone(), op, Constant::untyped(value));
    let any_of = |values: &[String]| {
        Condition::Or(values.iter().map(|value| compare(Op::Eq, value)).collect())
    };
    let first = filter.values.first();
    Some(match filter.operator {
        Operator::Eq => compare(Op::Eq, first?),
        Operator::Ne => compare(Op::Ne, first?),
        Operator::Lt => compare(Op::Lt, first?),
        Operator::Le => compare(Op::Le, first?),
        Operator::Gt => compare(Op::Gt, first?),
        Operator::Ge => compare(Op::Ge, first?),
        Operator::In => any_of(&filter.values),
        Operator::Any => any_of(&split_array(first?)?),
        Operator::IsNull => Condition::IsNull { column },
        Operator::IsNotNull => Condition::Not(Box::new(Condition::IsNull { column })),
        Operator::IsTrue => {
            let value = Constant::untyped("true");
            Condition::NotDistinct { column, value }
        }
    })
}

#[cfg(test)]
mod tests {
    use monom_pipeline::database::literal;
    use monom_pipeline::workload::sql;
    use serde_json::json;

    use super::*;

    /// Converts a filter that release 0.2.0 saved as a piece of SQL.
    fn converted(piece: &str) -> Option<Condition> {
        let old = json!({"t": [{"f": [{"c": 1, "t": piece}]}]});
        let summary = summary_0_2::upgrade(serde_json::from_value(old).unwrap());
        let column = ColumnRef::column(Some("t0".to_owned()), "a".to_owned());
        condition(column, &summary.tables[0].filters[0])
    }

    #[test]
    fn a_filter_means_what_its_sql_does() {
        let mut pieces = ["IS NULL", "IS NOT NULL", "IS TRUE"]
            .map(str::to_owned)
            .to_vec();
        for value in [
            "5",
            "",
            "'",
            r"\",
            r"\'); DROP TABLE t; --",
            "a\nb",
            "NULL",
            "é",
        ]
        .map(literal)
        {
            pieces.extend(["=", "<>", "<", "<=", ">", ">="].map(|name| format!("{name} {value}")));
            pieces.push(format!("IN ({value}, '7', {value})"));
        }
        for array in [
            "{}",
            "{1,2}",
            r#"{"a,b","c\"'"}"#,
            "{1,NULL}",
            "{{1},{2}}",
            "[0:0]={1}",
        ] {
            pieces.push(format!("= ANY ({})", literal(array)));
        }
        for piece in pieces {
            let parsed = sql::parse(&format!("SELECT count(*) FROM t t0 WHERE t0.a {piece}"));
            let expected = parsed.ok().map(|mut parsed| parsed.filter.remove(0));
            assert_eq!(converted(&piece), expected, "{piece}");
        }
    }
}
