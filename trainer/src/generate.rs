//! `generate`: a file of queries, and one of comparable pairs among them.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use monom_pipeline::context::Stream;
use monom_pipeline::queries::{Generator, Select};
use monom_pipeline::workload::file::{self, Pair};
use serde_json::json;

use crate::connection::Target;
use crate::files::{self, Destination};
use crate::flags::Drawing;
use crate::outcome::Outcome;
use crate::subject::{Reader, Subject, only_one};
use crate::{terminal, workload};

/// The queries and the pairs of the paper's two workloads.
pub const LIGHT: [i64; 2] = [5_000, 5_000];
pub const FULL: [i64; 2] = [81_555, 90_028];
/// Longer chains of ever looser queries would make the workload repetitive.
const LONGEST_CHAIN: usize = 12;
/// Draws in a row that may come to nothing before we settle for less.
const PATIENCE: usize = 200;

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
    /// ending in .cmp
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// The paper's sizes, unless --queries or --pairs gives others
    #[arg(long, value_name = "NAME", default_value = "light")]
    preset: Preset,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let ([queries, pairs], stream) = match arguments.preset {
        Preset::Light => (LIGHT, Stream::TrainingQueries),
        Preset::Full => (FULL, Stream::ScoringQueries),
    };
    let mut options = arguments.drawing.options();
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
    let (queries_file, pairs_file) = (
        Destination::new(&arguments.output)?,
        Destination::new(&pairs_path)?,
    );

    let reader = Reader::open(&arguments.target, &options)?;
    let scope = reader.read(
        &only_one(reader.find(&arguments.subject, &mut options)?)?,
        &options,
    )?;
    drop(reader);
    let format = workload::format_of(&arguments.output);
    let line =
        |select: &Select| Some(file::write_query(&scope.statement(select), None, format)? + "\n");
    let mut generator = Generator::new(&scope, scope.focus(), settings.seed, stream);
    let (lines, pairs) = draw(&mut generator, [settings.queries, settings.pairs], line);
    let hint = "Give the output a name that ends in .sql.";
    ensure!(
        lines.len() == settings.queries,
        "the # format cannot hold this table's queries\nHINT:  {hint}"
    );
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

/// Pairs refer to the file's own queries, so queries come in chains, of which any two are a pair.
fn draw(
    generator: &mut Generator,
    [queries, wanted_pairs]: [usize; 2],
    line: impl Fn(&Select) -> Option<String>,
) -> (Vec<String>, Vec<Pair>) {
    let (mut lines, mut pairs): (Vec<String>, Vec<Pair>) = (Vec::new(), Vec::new());
    let bar = terminal::bar("generating queries", queries as u64);
    let (mut longest, mut failures) = (LONGEST_CHAIN, 0);
    while lines.len() < queries && longest > 0 {
        let (room, missing) = (queries - lines.len(), wanted_pairs - pairs.len());
        // A chain of n queries gives (n - 1) / 2 pairs for each. The last few queries are too few to rely on.
        let steps = (2 * missing)
            .div_ceil(room.saturating_sub(LONGEST_CHAIN).max(1))
            .min(missing);
        let length = (steps + 1).min(room).min(longest);
        let chain = if length == 1 {
            Some(vec![generator.query()])
        } else {
            generator.chain(length)
        };
        let Some(chain) =
            chain.and_then(|chain| chain.iter().map(&line).collect::<Option<Vec<_>>>())
        else {
            failures += 1;
            if failures == PATIENCE {
                (longest, failures) = (length - 1, 0);
            }
            continue;
        };
        let (start, end) = (lines.len(), lines.len() + chain.len());
        pairs.extend(
            (start..end)
                .flat_map(|tight| (start..tight).map(move |loose| (loose, tight)))
                .take(missing),
        );
        lines.extend(chain);
        bar.set_position(lines.len() as u64);
        failures = 0;
    }
    (lines, pairs)
}
