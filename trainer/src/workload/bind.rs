//! Binds a workload's queries to the scanned tables, and checks its pairs and its counts against them.

use anyhow::Result;
use monom_pipeline::context::Context;
use monom_pipeline::queries::{LearnedSchema, Pair, Select};
use monom_pipeline::scope::Scope;
use monom_pipeline::train::UserWorkload;
use monom_pipeline::workload::file::PairPositions;
use monom_pipeline::workload::reason::Usable;

use super::read::Workload;
use crate::terminal;

/// How many of a file's row counts are checked against the server before the rest are trusted.
const CHECKED_COUNTS: usize = 8;
/// Joins with more rows than this are not checked, because the server would take too long to count them.
const MAX_CHECKED_JOIN_ROWS: u64 = 2_000_000;

/// For each position of a workload, its query over ranks with any count that can be trusted, or why there is none.
pub type BoundWorkload = Vec<Usable<(Select, Option<u64>)>>;

impl Workload {
    /// Binds the queries to the scope's tables. Fails if a pair contradicts its queries.
    pub fn bind(&self, context: Context, scope: &Scope) -> Result<BoundWorkload> {
        let statements = Vec::from_iter(self.entries.iter().map(|entry| &entry.statement));
        let results = scope
            .bind(context, &statements)?
            .into_iter()
            .zip(&self.entries);
        let mut bound = Vec::from_iter(results.map(|(result, entry)| {
            result.map(|query| (query.select, entry.count.filter(|_| query.is_immutable)))
        }));
        let query = |position: usize| bound[position].as_ref().ok();
        self.check_pairs_by_filters(&LearnedSchema::of_scope(scope), |position| {
            Some(&query(position)?.0)
        })?;

        let counted = (0..bound.len()).filter_map(|position| Some((position, query(position)?.1?)));
        let count = |position: usize| {
            let sql = query(position)
                .map(|(select, _)| format!("SELECT count(*) {}", scope.clauses_sql(select)));
            Ok(sql.map(|sql| context.database.count(&sql)).transpose()?)
        };
        if self.has_stale_counts(counted, count)? {
            bound
                .iter_mut()
                .flatten()
                .for_each(|(_, count)| *count = None);
        }
        Ok(bound)
    }

    /// Returns the queries and pairs that a model of the scope can use, with a notice of the rest. Fails if none can.
    pub fn usable(&self, context: Context, scope: &Scope) -> Result<UserWorkload> {
        let bound = self.bind(context, scope)?;
        let reasons = bound.iter().map(|query| query.as_ref().err()).enumerate();
        self.report_left_out(reasons.filter_map(|(position, why)| Some((position, why?))))?;
        let select = |position: usize| Some(&bound[position].as_ref().ok()?.0);
        Ok(UserWorkload {
            pairs: self
                .pairs()
                .filter_map(|positions| pair_at(positions, select))
                .collect(),
            queries: bound.into_iter().flatten().collect(),
            observed: Vec::new(),
        })
    }

    /// Fails if a pair's first query lacks rows of its second. `select` gives a position's query if it is bound.
    pub fn check_pairs_by_filters<'a>(
        &self,
        schema: &LearnedSchema,
        select: impl Fn(usize) -> Option<&'a Select>,
    ) -> Result<()> {
        self.check_pairs(|positions| {
            let is_ordered = schema.is_ordered(&pair_at(positions, &select)?);
            (!is_ordered).then(|| {
                "The first has a filter that the second does not imply, or other joins.".to_owned()
            })
        })
    }

    /// Checks a few evenly spaced ones of the `counted` queries, each a position with its count in the file, and warns
    /// if the server's `count` differs. Counts from other data would make training and scores meaningless.
    pub fn has_stale_counts(
        &self,
        counted: impl Iterator<Item = (usize, u64)>,
        count: impl Fn(usize) -> Result<Option<u64>>,
    ) -> Result<bool> {
        let is_quick = |&(position, rows): &(usize, u64)| {
            let statement = self.entries[position].statement.as_ref();
            rows <= MAX_CHECKED_JOIN_ROWS
                || statement.is_ok_and(|statement| statement.tables.len() == 1)
        };
        let counted = Vec::from_iter(counted.filter(is_quick));
        let step = counted.len().div_ceil(CHECKED_COUNTS).max(1);
        for &(position, in_file) in counted.iter().step_by(step) {
            if let Some(rows) = count(position)?.filter(|&rows| rows != in_file) {
                terminal::warn(format!(
                    "{}: the count is {in_file} in the file and {rows} in the database; counting all anew",
                    self.location(position)
                ));
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn pair_at<'a>(
    (loose, tight): PairPositions,
    select: impl Fn(usize) -> Option<&'a Select>,
) -> Option<Pair> {
    Some(Pair {
        loose: select(loose)?.clone(),
        tight: select(tight)?.clone(),
    })
}
