//! The labelled queries and the pairs that one network learns from, and those held out from it.

use std::time::{Instant, SystemTime};

use monom_models::summary::Bounds;
use rand::seq::SliceRandom;

use super::given::Given;
use crate::context::{Context, Stream, random};
use crate::error::{Cause, Error, Result};
use crate::fit::{Epoch, Example, Examples, PairExample};
use crate::label::label;
use crate::options::{Architecture, Options, Settings};
use crate::queries::{Generator, Pair, Select};
use crate::record::Record;
use crate::scan::Block;
use crate::scope::{Focus, Scope};
use crate::score::{Estimate, Exam, Score, planned};

/// One query or pair in this many is held out, up to [`MOST_HELD_OUT`].
const HELD_OUT: usize = 10;
const MOST_HELD_OUT: usize = 1000;

pub struct Lesson {
    pub training: Exam,
    pub held_out: Exam,
    pub postgres_score: Score,
    given: usize,
}

impl Lesson {
    pub fn new(
        context: Context<'_>,
        scope: &Scope,
        focus: Focus,
        settings: &Settings,
        given: &Given,
        also: Option<&mut dyn FnMut(&Block)>,
    ) -> Result<Self> {
        let is_readable = |select: &Select| {
            let is_plain: bool = !select.repeats_a_table()
                && select
                    .scans
                    .iter()
                    .all(|scan| scan.query.alternatives.is_empty());
            select.focus() == focus && (is_plain || settings.architecture == Architecture::Monotone)
        };
        let mut queries: Vec<(Select, Option<u64>)> = given
            .queries
            .iter()
            .filter(|own| is_readable(&own.0))
            .cloned()
            .collect();
        let mut pairs: Vec<Pair> = given
            .pairs
            .iter()
            .filter(|own| is_readable(&own.loose) && is_readable(&own.tight))
            .cloned()
            .collect();
        let given: usize = queries.len();
        let mut generator: Generator<'_> =
            Generator::new(scope, focus, settings.seed, Stream::TrainingQueries);
        for done in (0..settings.queries).step_by(1024) {
            context
                .monitor
                .progress("generating queries", done as u64, settings.queries as u64)?;
            let some: Vec<Select> = generator.queries((settings.queries - done).min(1024));
            queries.extend(
                some.into_iter()
                    .filter(is_readable)
                    .map(|select| (select, None)),
            );
        }
        for done in (0..settings.pairs).step_by(1024) {
            context
                .monitor
                .progress("generating pairs", done as u64, settings.pairs as u64)?;
            pairs.extend(
                generator
                    .pairs((settings.pairs - done).min(1024))
                    .into_iter()
                    .filter(|own| is_readable(&own.loose)),
            );
        }
        if queries.is_empty() {
            return Err(Error::new(Cause::BadInput, "there is no usable query to train on").hint(
                "Let \"queries\" generate some. A classic network cannot learn a table's join to itself.",
            ));
        }
        if pairs.is_empty()
            && settings.lambda > 0.0
            && settings.architecture == Architecture::Classic
        {
            context
                .monitor
                .notice("there are no pairs to train on, so \"lambda\" has no effect");
        }
        let mut order = random(settings.seed, Stream::Check);
        queries.shuffle(&mut order);
        pairs.shuffle(&mut order);

        let unlabelled: Vec<&Select> = queries
            .iter()
            .filter(|own| own.1.is_none())
            .map(|own| &own.0)
            .collect();
        let mut counts = label(
            context,
            scope,
            focus,
            &unlabelled,
            (settings.labels, settings.seed),
            also,
        )?
        .into_iter();
        let scale: f64 = scope.scale(focus);
        let truth = |known: Option<u64>| {
            known.unwrap_or_else(|| (counts.next().unwrap_or(0) as f64 * scale).round() as u64)
        };
        let mut truths: Vec<u64> = queries.iter().map(|own| own.1).map(truth).collect();
        let mut queries: Vec<Select> = queries.into_iter().map(|own| own.0).collect();

        let kept = |all: usize| all - (all / HELD_OUT).min(MOST_HELD_OUT);
        let (queries_kept, pairs_kept): (usize, usize) = (kept(queries.len()), kept(pairs.len()));
        let held_out: Exam = Exam::new(
            queries.split_off(queries_kept),
            truths.split_off(queries_kept),
            pairs.split_off(pairs_kept),
        );
        let postgres_score: Score =
            held_out.score(&mut |selects| planned(context, scope, selects, false))?;
        Ok(Self {
            training: Exam::new(queries, truths, pairs),
            held_out,
            postgres_score,
            given,
        })
    }

    /// The training and validation examples. `scale` is the table's rows for each row read.
    pub fn examples<I: Send>(
        &self,
        context: Context<'_>,
        scale: f64,
        input: impl Fn(&Select) -> (I, Bounds) + Sync,
    ) -> Result<[Examples<I>; 2]> {
        let of = |exam: &Exam| -> Result<Examples<I>> {
            let example = |((input, bounds), &rows): ((I, Bounds), &u64)| Example {
                input,
                rows: (rows as f64 / scale).round(),
                bounds,
            };
            let pair = |pair: &Pair| PairExample {
                inputs: [input(&pair.loose).0, input(&pair.tight).0],
                widths: pair.widths(),
            };
            let inputs: Vec<(I, Bounds)> =
                context.map("encoding queries", &exam.queries, 512, &input)?;
            let pairs: Vec<PairExample<I>> =
                context.map("encoding pairs", &exam.pairs, 256, pair)?;
            Ok(Examples {
                queries: inputs.into_iter().zip(&exam.truths).map(example).collect(),
                pairs,
            })
        };
        Ok([of(&self.training)?, of(&self.held_out)?])
    }

    pub fn record(
        &self,
        options: &Options,
        settings: Settings,
        history: Vec<Epoch>,
        started: Instant,
        estimate: &mut Estimate<'_>,
    ) -> Result<serde_json::Value> {
        Record {
            options: options.clone(),
            settings,
            history,
            score: self.held_out.score(estimate)?,
            held_out_queries: self.held_out.queries.len(),
            postgres_score: self.postgres_score,
            workload_used: self.given,
            trained_at: SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0.0, |since| since.as_secs_f64()),
            seconds: started.elapsed().as_secs_f64(),
        }
        .to_json()
    }
}

/// For a network that is served as it is.
pub const UNBOUNDED: Bounds = Bounds {
    least: 0.0,
    most: f64::INFINITY,
};
