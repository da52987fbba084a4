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

/// Counts the queries, which must all have the `focus`. For a table, `also` sees each block of its
/// rows, so that one pass serves both.
pub fn label(
    context: Context<'_>,
    scope: &Scope,
    focus: Focus,
    selects: &[&Select],
    (method, seed): (Labels, u64),
    mut also: Option<&mut dyn FnMut(&Block)>,
) -> Result<Vec<u64>> {
    let (ours, mut theirs): (Vec<usize>, Vec<usize>) =
        (0..selects.len()).partition(|&at| method == Labels::Scan && selects[at].is_whole());
    let pick =
        |chosen: &[usize]| -> Vec<&Select> { chosen.iter().map(|&at| selects[at]).collect() };
    let counted: Vec<u64> = match focus {
        Focus::Joins => {
            let rows: u64 = scope.tables.iter().map(Source::rows).sum();
            let stride = (ROWS_BETWEEN_REPORTS / rows).clamp(1, 8) as usize;
            context.map("labelling joins", &pick(&ours), stride, |select| {
                join::count(scope, select)
            })?
        }
        Focus::Table(_) if ours.is_empty() && also.is_none() => Vec::new(),
        Focus::Table(table) => {
            let queries = ours.iter().map(|&at| &selects[at].scans[0].query).collect();
            let mut counter = Counter::new(&scope.tables[table].marginals, queries);
            scope.tables[table].for_each_block(context, "labelling", |block| {
                also.iter_mut().for_each(|also| also(block));
                counter.add(context, block)
            })?;
            counter.counts()
        }
    };
    let mut counts = vec![None; selects.len()];
    ours.iter()
        .zip(counted)
        .for_each(|(&at, count)| counts[at] = Some(count));

    let is_quick = |at: &usize| focus != Focus::Joins || counts[*at] <= Some(LARGEST_CHECKED_JOIN);
    let checkable: Vec<usize> = ours.into_iter().filter(is_quick).collect();
    let checked = if focus == Focus::Joins {
        CHECKED_JOINS
    } else {
        CHECKED_SCANS
    };
    theirs.extend(checkable.choose_multiple(&mut random(seed, Stream::Check), checked));
    for (&at, count) in theirs
        .iter()
        .zip(by_server(context, scope, focus, &pick(&theirs))?)
    {
        if let Some(counted) = counts[at]
            .replace(count)
            .filter(|&counted| counted != count)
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
                    scope.tables[table].rows_sql()
                )
            }
        };
        for count in context.database.records(&sql)?.concat() {
            counts.push(parse(count.as_deref())?);
        }
    }
    Ok(counts)
}
