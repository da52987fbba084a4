//! True counts for queries, over the rows that training read.

mod join;
mod scan;

use rand::seq::IndexedRandom;

use self::scan::Counter;
use crate::context::{Context, Stream, random};
use crate::database::parse;
use crate::error::{Error, Result};
use crate::options::Labels;
use crate::queries::Select;
use crate::scan::{Block, Source};
use crate::scope::{Focus, Scope};

/// Labels of each kind that are checked against the server's own COUNT(*).
const CHECKED_SCANS: usize = 24;
const CHECKED_JOINS: usize = 6;
/// The server takes too long to count a join larger than this.
const LARGEST_CHECKED_JOIN: u64 = 2_000_000;
const ROWS_BETWEEN_REPORTS: u64 = 4_000_000;
/// Counts that one statement asks the server for.
const COUNTS_PER_SCAN: usize = 32;

/// Is shown each block of a table's rows.
pub type OnBlock<'a> = dyn FnMut(&Block) -> Result<()> + 'a;

/// Counts the queries, which must all have the `focus`. For a table, `on_block` sees its rows, so
/// that one pass serves both. The server counts those that ranks cannot decide, and a few of the
/// rest; any difference is an error.
pub fn label(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
    (method, seed): (Labels, u64),
    on_block: Option<&mut OnBlock<'_>>,
) -> Result<Vec<u64>> {
    let (ours, mut theirs): (Vec<_>, Vec<_>) =
        (0..selects.len()).partition(|&at| method == Labels::Scan && selects[at].is_whole());
    let pick = |chosen: &[usize]| -> Vec<_> { chosen.iter().map(|&at| selects[at]).collect() };
    let our_share = 0.9 * ours.len() as f64 / selects.len().max(1) as f64;
    let counted = context.part(0.0..our_share, |context| {
        by_ranks(context, scope, focus, &pick(&ours), on_block)
    })?;
    let mut counts = vec![None; selects.len()];
    for (&at, count) in ours.iter().zip(counted) {
        counts[at] = Some(count);
    }

    let can_check = |&at: &usize| {
        let is_exact = scope.keys.thinning(&selects[at].classes) == 1;
        is_exact && (focus != Focus::Joins || counts[at] <= Some(LARGEST_CHECKED_JOIN))
    };
    let checkable: Vec<_> = ours.into_iter().filter(can_check).collect();
    let checked = match focus {
        Focus::Joins => CHECKED_JOINS,
        Focus::Table(_) => CHECKED_SCANS,
    };
    theirs.extend(checkable.choose_multiple(&mut random(seed, Stream::Check), checked));
    let server_counts = context.part(our_share..1.0, |context| {
        by_server(context, scope, focus, &pick(&theirs))
    })?;
    for (&at, count) in theirs.iter().zip(server_counts) {
        if let Some(counted) = counts[at].replace(count)
            && counted != count
        {
            return Err(Error::internal("a label differs from the server's count")
                .detail(format!(
                    "Training counted {counted} rows and the server {count}: {}",
                    scope.clauses(selects[at])
                ))
                .hint("Train with labels => 'sql', and report this."));
        }
    }
    Ok(counts.into_iter().flatten().collect())
}

fn by_ranks(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
    mut on_block: Option<&mut OnBlock<'_>>,
) -> Result<Vec<u64>> {
    let Focus::Table(table) = focus else {
        let rows: u64 = scope.tables.iter().map(Source::rows).sum();
        let stride = (ROWS_BETWEEN_REPORTS / rows).clamp(1, 8) as usize;
        let count = |select: &&Select| join::count(scope, select);
        return context
            .map("labelling", selects, stride, count)?
            .into_iter()
            .collect();
    };
    if selects.is_empty() && on_block.is_none() {
        return Ok(Vec::new());
    }
    let source = &scope.tables[table];
    let queries = selects.iter().map(|select| &select.scans[0].query);
    let mut counter = Counter::new(&source.marginals, queries.collect());
    source.for_each_block(context, |context, block| {
        context.monitor.progress("labelling", 0, 1)?;
        if let Some(on_block) = &mut on_block {
            on_block(block)?;
        }
        counter.add(context, block)
    })?;
    Ok(counter.counts())
}

fn by_server(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
) -> Result<Vec<u64>> {
    let mut counts = Vec::new();
    for some in selects.chunks(if focus == Focus::Joins {
        1
    } else {
        COUNTS_PER_SCAN
    }) {
        context.monitor.progress(
            "counting in the server",
            counts.len() as u64,
            selects.len() as u64,
        )?;
        let sql = match focus {
            Focus::Joins => format!("SELECT count(*) {}", scope.clauses(some[0])),
            Focus::Table(table) => {
                let count = |select: &&Select| {
                    format!("count(*) FILTER (WHERE {})", scope.filter(&select.scans[0]))
                };
                format!(
                    "SELECT {} FROM {}",
                    some.iter().map(count).collect::<Vec<_>>().join(", "),
                    scope.tables[table].rows_sql
                )
            }
        };
        for count in context.database.records(&sql)?.concat() {
            counts.push(parse(count.as_deref())?);
        }
    }
    Ok(counts)
}
