//! The `generate` command: writes a file of random queries, and a file of the comparable pairs among them.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use monom_pipeline::context::Stream;
use monom_pipeline::options::Settings;
use monom_pipeline::queries::{Generator, Select};
use monom_pipeline::workload::file::{self, Format, PairPositions};
use serde_json::json;

use crate::commands::Outcome;
use crate::commands::flags::QueryFlags;
use crate::connection::Target;
use crate::database::subject::{Reader, Subject, single_subject};
use crate::files::{self, Destination};
use crate::terminal;
use crate::workload;

/// The sizes of the MonoM paper's two workloads: the light one for training, and the full one for testing.
pub const LIGHT_QUERIES: i64 = 5_000;
const LIGHT_PAIRS: i64 = 5_000;
pub const FULL_QUERIES: i64 = 81_555;
pub const FULL_PAIRS: i64 = 90_028;
/// The most queries in one chain. Longer chains would make the workload repetitive.
const MAX_CHAIN_LENGTH: usize = 12;
/// Consecutive failures to generate a chain, after which shorter chains are tried.
const MAX_FAILURES: usize = 200;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Preset {
    /// 5,000 queries and 5,000 pairs, to train on
    Light,
    /// 81,555 other queries and 90,028 pairs, to score on
    Full,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  monom-trainer generate flights --output light.sql
  monom-trainer generate flights --preset full --columns month,dep_delay,distance --output full.csv
  monom-trainer generate --joins 'planes.tailnum = flights.tailnum' --queries 500 --pairs 0 --output joins.sql")]
pub struct Arguments {
    #[command(flatten)]
    subject: Subject,
    /// Where to write the queries: SQL if the name ends in .sql, else the # format. The pairs go beside it,
    /// ending in .cmp. With -, SQL goes to standard output, and no pairs are written
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// The paper's sizes, unless --queries or --pairs gives others
    #[arg(long, value_name = "NAME", default_value = "light")]
    preset: Preset,
    #[command(flatten)]
    query_flags: QueryFlags,
}

pub fn run(arguments: Arguments, target: &Target) -> Result<Outcome> {
    arguments.subject.require();
    let (queries, pairs, stream) = match arguments.preset {
        Preset::Light => (LIGHT_QUERIES, LIGHT_PAIRS, Stream::TrainingQueries),
        Preset::Full => (FULL_QUERIES, FULL_PAIRS, Stream::ScoringQueries),
    };
    let mut options = arguments.query_flags.options();
    let is_printed = files::is_standard_stream(&arguments.output);
    ensure!(
        !is_printed || options.pairs.is_none_or(|pairs| pairs == 0),
        "pairs need a file of their own, so they cannot go to standard output\nHINT:  Name a file with --output, or leave out --pairs."
    );
    let asked = *options.queries.get_or_insert(queries);
    options
        .pairs
        .get_or_insert(asked.clamp(0, queries) * pairs / queries);
    let settings = options.settings()?;
    let pairs_path = arguments.output.with_extension("cmp");
    ensure!(
        pairs_path != arguments.output,
        "the queries' file cannot end in .cmp, since the pairs' does"
    );
    let queries_file = Destination::new(&arguments.output)?;
    let pairs_file = (!is_printed)
        .then(|| Destination::new(&pairs_path))
        .transpose()?;

    let reader = Reader::open(target, &options)?;
    let subject = single_subject(reader.resolve(&arguments.subject, &mut options)?)?;
    let scope = reader.read(&subject, &options)?;
    drop(reader);
    let format = match is_printed {
        true => Format::Sql,
        false => workload::format_of(&arguments.output),
    };
    let line = |select: &Select| {
        Some(file::write_query(&scope.to_statement(select), None, format)? + "\n")
    };
    let mut generator = Generator::new(&scope, scope.focus(), settings.seed, stream);
    let (lines, pairs) = generate_workload(&mut generator, &settings, line);
    let hint = "Give the output a name that ends in .sql.";
    ensure!(
        lines.len() == settings.queries,
        "the # format cannot hold this table's queries\nHINT:  {hint}"
    );
    if !generator.has_kept_to_its_half() {
        terminal::warn("the table allows so few different queries that the two presets share them");
    }
    let Some(pairs_file) = pairs_file else {
        queries_file.write(lines.concat())?;
        return Ok(Outcome {
            text: format!("Wrote {} queries to standard output.", lines.len()),
            json: json!({ "queries": lines.len(), "pairs": 0 }),
        });
    };
    if pairs.len() < settings.pairs {
        terminal::warn(format!(
            "only {} of {} pairs could be made among these queries",
            pairs.len(),
            settings.pairs
        ));
    }

    let (queries_text, pairs_text) = (lines.concat(), file::write_pairs(&pairs));
    files::write_together(&[
        (&queries_file, queries_text.as_bytes()),
        (&pairs_file, pairs_text.as_bytes()),
    ])?;
    let (queries, pairs) = (lines.len(), pairs.len());
    let (queries_name, pairs_name) = (arguments.output.display(), pairs_path.display());
    Ok(Outcome {
        text: format!(
            "Wrote {queries} queries to {queries_name} and {pairs} pairs to {pairs_name}."
        ),
        json: json!({ "queries": queries, "pairs": pairs }),
    })
}

/// Generates the lines of the query file, and pairs of positions in it. Queries come in chains, each tighter than the
/// last, so that any two of a chain form a pair. Returns too few lines if `line` keeps rejecting queries.
fn generate_workload(
    generator: &mut Generator,
    settings: &Settings,
    line: impl Fn(&Select) -> Option<String>,
) -> (Vec<String>, Vec<PairPositions>) {
    let (mut lines, mut pairs) = (Vec::new(), Vec::new());
    let bar = terminal::bar("generating queries", settings.queries as u64, "queries");
    let (mut max_length, mut failures) = (MAX_CHAIN_LENGTH, 0);
    while lines.len() < settings.queries && max_length > 0 {
        let queries_left = settings.queries - lines.len();
        let pairs_left = settings.pairs - pairs.len();
        // A chain of n queries yields (n - 1) / 2 pairs per query. Choose n so that the pairs are complete before the
        // last few queries, which are too few to rely on.
        let steps = (2 * pairs_left)
            .div_ceil(queries_left.saturating_sub(MAX_CHAIN_LENGTH).max(1))
            .min(pairs_left);
        let length = (steps + 1).min(queries_left).min(max_length);
        let chain = if length == 1 {
            Some(vec![generator.query()])
        } else {
            generator.nested_queries(length)
        };
        let Some(chain) =
            chain.and_then(|chain| chain.iter().map(&line).collect::<Option<Vec<_>>>())
        else {
            failures += 1;
            if failures == MAX_FAILURES {
                (max_length, failures) = (length - 1, 0);
            }
            continue;
        };
        let (start, end) = (lines.len(), lines.len() + chain.len());
        pairs.extend(
            (start..end)
                .flat_map(|tight| (start..tight).map(move |loose| (loose, tight)))
                .take(pairs_left),
        );
        lines.extend(chain);
        bar.set_position(lines.len() as u64);
        failures = 0;
    }
    (lines, pairs)
}
