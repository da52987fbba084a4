//! Queries with GROUP BY, on which the planner's estimates of groups are scored.

use monom_models::query::Query;
use rand::Rng;

use crate::context::{Context, Random, Stream, random};
use crate::database::parse;
use crate::error::Result;
use crate::label::label;
use crate::options::Labels;
use crate::queries::{Generator, Select};
use crate::scope::{Focus, Scope};
use crate::score::QErrors;

/// For each of this many generated queries, one more has a GROUP BY.
const QUERIES_PER_GROUPED: usize = 5;
/// The server counts each query's groups, so there are only as many as this many rows read allow.
const ROW_VISITS: u64 = 100_000_000;
const MOST_QUERIES: usize = 200;
/// A join that has more rows than this is not grouped.
const MOST_JOINED_ROWS: u64 = 5_000_000;
const MOST_FILTERS: usize = 2;
const MOST_KEYS: usize = 3;

#[derive(Default)]
pub struct GroupedWorkload {
    queries: Vec<String>,
    true_groups: Vec<u64>,
}

impl GroupedWorkload {
    /// To go with `ungrouped` generated queries. Each has up to two filters on a table and three keys.
    pub fn fresh(
        context: Context<'_>,
        scope: &Scope,
        focus: Focus,
        ungrouped: usize,
        seed: u64,
    ) -> Result<Self> {
        let rows: u64 = scope.tables.iter().map(|source| source.table_rows).sum();
        let count = (ungrouped / QUERIES_PER_GROUPED)
            .min(MOST_QUERIES)
            .min((ROW_VISITS / rows.max(1)) as usize);
        let random = &mut random(seed, Stream::Groups);
        let mut selects = Generator::new(scope, focus, seed, Stream::Groups).queries(count);
        selects.iter_mut().for_each(|select| loosen(select, random));
        let joined_rows = label(
            context,
            scope,
            focus,
            &selects.iter().collect::<Vec<_>>(),
            (Labels::Scan, seed),
            None,
        )?;
        let mut workload = Self::default();
        for (select, rows) in selects.iter().zip(joined_rows) {
            context.monitor.progress(
                "counting groups",
                workload.queries.len() as u64,
                count as u64,
            )?;
            if rows > 0 && (focus != Focus::Joins || rows <= MOST_JOINED_ROWS) {
                let query = format!(
                    "SELECT {} GROUP BY {}",
                    scope.clauses(select),
                    keys(scope, select, random)
                );
                let counted = context
                    .database
                    .records(&format!("SELECT count(*) FROM ({query}) groups"))?;
                workload.true_groups.push(parse(counted[0][0].as_deref())?);
                workload.queries.push(query);
            }
        }
        Ok(workload)
    }

    /// The Q-errors of the server's planner, with monom on or off. `None` if there are no queries.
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

/// Generated queries are too narrow to leave many groups.
fn loosen(select: &mut Select, random: &mut Random) {
    for scan in &mut select.scans {
        let mut filters = std::mem::take(&mut scan.query.filters);
        let kept = random.random_range(0..=MOST_FILTERS);
        while filters.len() > kept {
            filters.remove(random.random_range(0..filters.len()));
        }
        scan.query = Query::conjunction(filters);
    }
}

fn keys(scope: &Scope, select: &Select, random: &mut Random) -> String {
    let key = |random: &mut Random| {
        let at = random.random_range(0..select.scans.len());
        let operands = &scope.tables[select.scans[at].table].operands;
        let operand = &operands[random.random_range(0..operands.len())];
        let alias = (select.scans.len() > 1).then(|| format!("t{at}"));
        // An expression cannot be written for one of several tables.
        (alias.is_none() || !operand.is_expression).then(|| operand.sql(alias.as_deref()))
    };
    let keys: Vec<_> = (0..random.random_range(1..=MOST_KEYS))
        .filter_map(|_| key(random))
        .collect();
    if keys.is_empty() {
        "()".to_owned()
    } else {
        keys.join(", ")
    }
}
