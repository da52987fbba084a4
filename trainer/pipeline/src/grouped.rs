//! Generates queries with GROUP BY, and scores the planner's estimates of their numbers of groups.

use monom_models::query::Query;
use rand::Rng;

use crate::context::{Context, Random, Stream, random};
use crate::error::Result;
use crate::label::label;
use crate::options::LabelMethod;
use crate::queries::{Generator, Select};
use crate::scope::{Focus, Scope};
use crate::score::QErrors;

/// One grouped query is generated for every this many ungrouped ones.
const QUERIES_PER_GROUPED: usize = 5;
/// The server counts each query's groups by reading the tables, so queries times table rows is limited to this.
const MAX_ROW_VISITS: u64 = 100_000_000;
const MAX_QUERIES: usize = 200;
/// A join with more rows than this is skipped.
const MAX_JOINED_ROWS: u64 = 5_000_000;
const MAX_FILTERS: usize = 2;
const MAX_KEYS: usize = 3;

/// GROUP BY queries, with the true number of groups of each.
#[derive(Default)]
pub struct GroupedWorkload {
    queries: Vec<String>,
    true_groups: Vec<u64>,
}

impl GroupedWorkload {
    /// Generates and counts the grouped queries that accompany `ungrouped` generated ones. Each has up to two filters
    /// on each table, and up to three grouping keys.
    pub fn generate(
        context: Context<'_>,
        scope: &Scope,
        focus: Focus,
        ungrouped: usize,
        seed: u64,
    ) -> Result<Self> {
        let rows: u64 = scope.tables.iter().map(|source| source.table_rows).sum();
        let count = (ungrouped / QUERIES_PER_GROUPED)
            .min(MAX_QUERIES)
            .min((MAX_ROW_VISITS / rows.max(1)) as usize);
        let random = &mut random(seed, Stream::Groups);
        let mut selects = Generator::new(scope, focus, seed, Stream::Groups).queries(count);
        selects
            .iter_mut()
            .for_each(|select| drop_filters(select, random));
        let queries: Vec<_> = selects.iter().collect();
        let joined_rows = label(
            context,
            scope,
            focus,
            &queries,
            (LabelMethod::Scan, seed),
            None,
        )?;
        let mut workload = Self::default();
        for (select, rows) in selects.iter().zip(joined_rows) {
            context.monitor.progress(
                "counting groups",
                workload.queries.len() as u64,
                count as u64,
            )?;
            if rows > 0 && (focus != Focus::Joins || rows <= MAX_JOINED_ROWS) {
                let query = format!(
                    "SELECT {} GROUP BY {}",
                    scope.clauses_sql(select),
                    grouping_keys(scope, select, random)
                );
                let count_sql = format!("SELECT count(*) FROM ({query}) groups");
                workload
                    .true_groups
                    .push(context.database.count(&count_sql)?);
                workload.queries.push(query);
            }
        }
        Ok(workload)
    }

    /// Returns the Q-errors of the server's planner, with monom on or off, or `None` if there are no queries.
    pub fn score(&self, context: Context<'_>, with_monom: bool) -> Result<Option<QErrors>> {
        let planned = self
            .queries
            .iter()
            .map(|query| context.database.planned_rows(query, with_monom));
        Ok(QErrors::of(
            &planned.collect::<Result<Vec<_>>>()?,
            &self.true_groups,
        ))
    }
}

/// Drops all but a few filters, since generated queries are too selective to leave many groups.
fn drop_filters(select: &mut Select, random: &mut Random) {
    for scan in &mut select.scans {
        let mut filters = std::mem::take(&mut scan.query.filters);
        let kept = random.random_range(0..=MAX_FILTERS);
        while filters.len() > kept {
            filters.remove(random.random_range(0..filters.len()));
        }
        scan.query = Query::conjunction(filters);
    }
}

/// Draws a random GROUP BY list, as SQL.
fn grouping_keys(scope: &Scope, select: &Select, random: &mut Random) -> String {
    let key = |random: &mut Random| {
        let scan_index = random.random_range(0..select.scans.len());
        let operands = &scope.tables[select.scans[scan_index].table].operands;
        let operand = &operands[random.random_range(0..operands.len())];
        let alias = (select.scans.len() > 1).then(|| format!("t{scan_index}"));
        // An expression's columns cannot be qualified, so it is no key in a join.
        (alias.is_none() || !operand.is_expression).then(|| operand.sql(alias.as_deref()))
    };
    let keys: Vec<_> = (0..random.random_range(1..=MAX_KEYS))
        .filter_map(|_| key(random))
        .collect();
    if keys.is_empty() {
        "()".to_owned()
    } else {
        keys.join(", ")
    }
}
