//! Labelling: the true row counts of queries, over the rows that training read.

mod join;
mod scan;

use rand::seq::IndexedRandom;

use self::scan::Counter;
use crate::context::{Context, Stream, random};
use crate::database::parse;
use crate::error::{Error, Result};
use crate::options::LabelMethod;
use crate::progress;
use crate::queries::Select;
use crate::scan::{Block, Source};
use crate::scope::{Focus, Scope};

/// How many single-table labels, or join labels, are checked against the server's own COUNT(*).
const CHECKED_SCANS: u64 = 24;
const CHECKED_JOINS: usize = 6;
/// A large table gets fewer checks, down to this many, so that together they test about [`CHECKED_ROWS`].
const MIN_CHECKED_SCANS: u64 = 3;
const CHECKED_ROWS: u64 = 10_000_000;
/// The server takes too long to count a join larger than this.
const MAX_CHECKED_JOIN_ROWS: u64 = 2_000_000;
const ROWS_PER_REPORT: u64 = 4_000_000;
/// The counts that one SQL statement asks the server for.
const COUNTS_PER_SCAN: usize = 32;

/// A callback for each block of a table's rows.
pub type OnBlock<'a> = dyn FnMut(&Block) -> Result<()> + 'a;

/// Returns each query's true rows in the whole tables: the count that it comes with, or else a new one. `on_block` is as
/// for [`label`], and is called with the rows of the table that its index names.
pub fn true_rows(
    context: Context<'_>,
    scope: &Scope,
    queries: &[(Select, Option<u64>)],
    labelling: (LabelMethod, u64),
    mut on_block: Option<(usize, &mut OnBlock<'_>)>,
) -> Result<Vec<u64>> {
    let mut truths = Vec::from_iter(queries.iter().map(|(_, rows)| rows.unwrap_or(0)));
    let focuses = (0..scope.tables.len())
        .map(Focus::Table)
        .chain([Focus::Joins]);
    let uncounted = |focus: Focus| {
        let is_uncounted =
            |&index: &usize| matches!(&queries[index], (select, None) if select.focus() == focus);
        Vec::from_iter((0..queries.len()).filter(is_uncounted))
    };
    let groups = Vec::from_iter(focuses.map(|focus| (focus, uncounted(focus))));
    let spans = progress::divide(
        0.0..1.0,
        groups.iter().map(|(_, indexes)| indexes.len() as f64),
    );
    for ((focus, indexes), span) in groups.into_iter().zip(spans) {
        let selects = Vec::from_iter(indexes.iter().map(|&index| &queries[index].0));
        let on_block = on_block.take_if(|(table, _)| focus == Focus::Table(*table));
        let counts = context.in_span(span, |context| {
            let on_block = on_block.map(|(_, on_block)| on_block);
            label(context, scope, focus, &selects, labelling, on_block)
        })?;
        for (index, count) in indexes.into_iter().zip(counts) {
            truths[index] = (count as f64 * scope.scale(focus)).round() as u64;
        }
    }
    Ok(truths)
}

/// Returns the true count of each query; all must have this `focus`. For a single table, `on_block` is called with its
/// rows, so that one pass serves both labelling and summarising.
///
/// The server counts the queries that ranks cannot decide, and a few of the rest as a check. A difference is an error.
pub fn label(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
    (method, seed): (LabelMethod, u64),
    on_block: Option<&mut OnBlock<'_>>,
) -> Result<Vec<u64>> {
    let (local, mut for_server): (Vec<_>, Vec<_>) = (0..selects.len())
        .partition(|&index| method == LabelMethod::Scan && selects[index].is_decided_by_ranks());
    let pick =
        |chosen: &[usize]| -> Vec<_> { chosen.iter().map(|&index| selects[index]).collect() };
    let local_fraction = 0.9 * local.len() as f64 / selects.len().max(1) as f64;
    let counted = context.in_span(0.0..local_fraction, |context| {
        count_by_ranks(context, scope, focus, &pick(&local), on_block)
    })?;
    let mut counts = vec![None; selects.len()];
    for (&index, count) in local.iter().zip(counted) {
        counts[index] = Some(count);
    }

    let can_check = |&index: &usize| {
        let is_exact = scope.keys.thinning(&selects[index].classes) == 1;
        is_exact && (focus != Focus::Joins || counts[index] <= Some(MAX_CHECKED_JOIN_ROWS))
    };
    let checkable: Vec<_> = local.into_iter().filter(can_check).collect();
    let checked = match focus {
        Focus::Joins => CHECKED_JOINS,
        Focus::Table(table) => (CHECKED_ROWS / scope.tables[table].rows())
            .clamp(MIN_CHECKED_SCANS, CHECKED_SCANS) as usize,
    };
    for_server.extend(checkable.choose_multiple(&mut random(seed, Stream::Check), checked));
    let server_counts = context.in_span(local_fraction..1.0, |context| {
        count_in_server(context, scope, focus, &pick(&for_server))
    })?;
    for (&index, count) in for_server.iter().zip(server_counts) {
        if let Some(counted) = counts[index].replace(count)
            && counted != count
        {
            return Err(Error::internal("a label differs from the server's count")
                .detail(format!(
                    "Training counted {counted} rows and the server {count}: {}",
                    scope.clauses_sql(selects[index])
                ))
                .hint("Train with labels => 'sql', and report this."));
        }
    }
    Ok(counts.into_iter().flatten().collect())
}

/// Counts the queries on the ranks that training has stored, without asking the server.
fn count_by_ranks(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
    mut on_block: Option<&mut OnBlock<'_>>,
) -> Result<Vec<u64>> {
    let Focus::Table(table) = focus else {
        let rows: u64 = scope.tables.iter().map(Source::rows).sum();
        let stride = (ROWS_PER_REPORT / rows).clamp(1, 8) as usize;
        let count = |select: &&Select| join::count(scope, select);
        let counts = context.map("labelling", selects, stride, count)?;
        return counts.into_iter().collect();
    };
    if selects.is_empty() && on_block.is_none() {
        return Ok(Vec::new());
    }
    let source = &scope.tables[table];
    let queries = selects.iter().map(|select| &select.scans[0].query);
    let mut counter = Counter::new(&source.marginals, queries.collect());
    source.for_each_block(context, |context, block| {
        context.progress("labelling", 0, 1)?;
        if let Some(on_block) = &mut on_block {
            on_block(block)?;
        }
        counter.add(context, block)
    })?;
    Ok(counter.counts())
}

/// Counts the queries in SQL: each join in its own statement, and several queries of one table in one scan.
fn count_in_server(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
) -> Result<Vec<u64>> {
    let mut counts = Vec::new();
    let per_statement = match focus {
        Focus::Joins => 1,
        Focus::Table(_) => COUNTS_PER_SCAN,
    };
    for chunk in selects.chunks(per_statement) {
        context.progress("counting in the server", counts.len(), selects.len())?;
        let sql = match focus {
            Focus::Joins => format!("SELECT count(*) {}", scope.clauses_sql(chunk[0])),
            Focus::Table(table) => {
                let count = |select: &&Select| {
                    format!(
                        "count(*) FILTER (WHERE {})",
                        scope.filter_sql(&select.scans[0])
                    )
                };
                let list = chunk.iter().map(count).collect::<Vec<_>>().join(", ");
                format!("SELECT {list} FROM {}", scope.tables[table].rows_sql)
            }
        };
        for count in context.database.records(&sql)?.concat() {
            counts.push(parse(count.as_deref())?);
        }
    }
    Ok(counts)
}
