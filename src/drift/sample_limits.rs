//! Holding an estimate to what a sample of the relation's present pages allows.
//!
//! The model and the statistics say more than a few thousand rows can, so their figure stands unless
//! the sample rules it out. Both limits rise with the rows that pass, so the order of estimates is kept.

use std::sync::Arc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Condition, Term};

use super::page_sample::{PageSample, Stratum};
use crate::estimate::clause::constants::{Constants, RankedConstants};
use crate::estimate::clause::on_value_sample::EvaluatedClause;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;

/// How many standard errors from the sample's figure an estimate may lie. Little else is known of new
/// rows, while trained ones were counted.
const NEW_ROWS_ERRORS: f64 = 1.0;
const TRAINED_ROWS_ERRORS: f64 = 3.0;

pub struct Observed {
    sample: Arc<PageSample>,
    /// In the sample's dictionaries, and in the model's for the columns that it lacks.
    ranked: RankedConstants,
    /// A bit for each column that is ranked in the sample's.
    sampled_columns: u64,
    /// The relation's rows now.
    tuples: f64,
}

/// The sampled rows that pass, with those whose columns the sample lacks counted low and high.
#[derive(Clone, Copy, Default)]
struct Hits {
    least: f64,
    most: f64,
}

/// Rows of the relation.
#[derive(Clone, Copy, Default)]
struct Limits {
    least: f64,
    most: f64,
}

impl Observed {
    /// `columns` has a bit for each that the constants' conditions read, and the user may see.
    pub fn new(
        sample: Arc<PageSample>,
        serving: &ServingModel,
        constants: &mut Constants,
        columns: u64,
        tuples: f64,
    ) -> Result<Option<Self>, Fallback> {
        if !sample.is_whole && sample.new_rows == 0.0 {
            return Ok(None);
        }
        let is_ranked = |&column: &usize| {
            let rank = || {
                let is_bytewise = serving.dictionary(column).is_bytewise;
                sample.rank(column, serving.bound.column(column), is_bytewise)
            };
            columns >> column & 1 == 1 && rank().is_some()
        };
        let all = 0..serving.layout.sources.len();
        let sampled_columns = all.filter(is_ranked).fold(0, |bits, at| bits | 1_u64 << at);
        let ranked = constants.rank(&serving.bound, |column| {
            let ranked = sample
                .ranked(column)
                .filter(|_| sampled_columns >> column & 1 == 1);
            ranked.map_or_else(|| serving.dictionary(column), |ranked| &ranked.dictionary)
        })?;
        let tuples = if sample.is_whole {
            sample.rows()
        } else {
            tuples.max(sample.new_rows)
        };
        Ok((tuples > 0.0).then_some(Self {
            sample,
            ranked,
            sampled_columns,
            tuples,
        }))
    }

    /// The passing share of the trained rows that are left, and the new rows, given what was expected of each.
    pub fn correct<'a>(
        &self,
        serving: &ServingModel,
        conditions: impl Iterator<Item = &'a Condition>,
        learned_share: f64,
        expected: NewRows,
    ) -> (f64, NewRows) {
        let sample = &*self.sample;
        let [mut of_trained, mut of_new] = [Limits::default(); 2];
        let hits = self.hits(serving, conditions, &[]);
        for (&stratum, [trained, new]) in sample.strata.iter().zip(hits) {
            // A run of trained rows on a page that happens to be read says little against the model.
            of_trained.add(trained, stratum, TRAINED_ROWS_ERRORS, stratum.gap);
            of_new.add(new, stratum, NEW_ROWS_ERRORS, 0.0);
        }

        // New rows that the statistics do not account for are expected to be like the trained ones.
        let seen = sample.new_rows / self.tuples;
        let unexpected = (seen - expected.fraction).max(0.0);
        let either = expected.fraction + unexpected;
        let share = if sample.is_whole { seen } else { either };
        let mut new_rows = NewRows::default();
        if share > 0.0 {
            let prior =
                (expected.fraction * expected.selectivity + unexpected * learned_share) / either;
            new_rows = NewRows {
                fraction: share,
                selectivity: prior,
            };
            new_rows.selectivity = self.hold_new_rows(of_new, new_rows);
        }
        if sample.is_whole {
            (
                of_trained.hold(learned_share, sample.trained_rows),
                new_rows,
            )
        } else {
            (learned_share, new_rows)
        }
    }

    /// The share of the new rows that pass some `tried` clauses as well as the conditions. It is
    /// `expected.passing`, as far as the sampled new rows that pass them all allow.
    pub fn passing_with_tried<'a>(
        &self,
        serving: &ServingModel,
        conditions: impl Iterator<Item = &'a Condition>,
        tried: &[&EvaluatedClause],
        expected: NewRows,
    ) -> f64 {
        let mut limits = Limits::default();
        let hits = self.hits(serving, conditions, tried);
        for (&stratum, [_, new]) in self.sample.strata.iter().zip(hits) {
            limits.add(new, stratum, NEW_ROWS_ERRORS, 0.0);
        }
        self.hold_new_rows(limits, expected)
    }

    /// The new rows that the sample did not cover pass as was expected.
    fn hold_new_rows(
        &self,
        limits: Limits,
        NewRows {
            fraction: share,
            selectivity: passing,
        }: NewRows,
    ) -> f64 {
        let seen = self.sample.new_rows / self.tuples;
        (seen * limits.hold(passing, self.sample.new_rows) + (share - seen) * passing) / share
    }

    /// For each stratum, among its trained rows and its new ones. A row on which a tried clause was not
    /// evaluated passes it as often as the model's rows do.
    fn hits<'a>(
        &self,
        serving: &ServingModel,
        conditions: impl Iterator<Item = &'a Condition>,
        tried: &[&EvaluatedClause],
    ) -> [[Hits; 2]; 2] {
        const FAILS: f32 = -1.0;
        let alternatives = Alternatives::from_conditions(conditions, self.ranked.get());
        let mut chances = vec![FAILS; self.sample.origins.len()];
        for term in alternatives.terms() {
            let (passes, chance) = self.passing(serving, term);
            for (best, passes) in chances.iter_mut().zip(passes) {
                *best = best.max(if passes { chance as f32 } else { FAILS });
            }
        }
        for clause in tried {
            for (chance, passes) in chances.iter_mut().zip(&clause.in_page_sample) {
                match passes {
                    Some(false) => *chance = FAILS,
                    None if *chance != FAILS => *chance *= clause.selectivity as f32,
                    _ => {}
                }
            }
        }
        let mut hits = [[Hits::default(); 2]; 2];
        let rows = self.sample.origins.iter().zip(chances);
        for (origin, chance) in rows.filter(|&(_, chance)| chance != FAILS) {
            let hits = &mut hits[usize::from(origin.stratum)][usize::from(origin.is_new)];
            hits.least += f64::from(chance);
            hits.most += 1.0;
        }
        hits
    }

    /// The rows that pass a term's filters on sampled columns, and the model's chance for its others.
    fn passing(&self, serving: &ServingModel, term: &Term) -> (Vec<bool>, f64) {
        let (mut passes, mut chance) = (vec![true; self.sample.origins.len()], 1.0);
        for (column, set) in term {
            let is_sampled = self.sampled_columns >> column & 1 == 1;
            if let Some(ranked) = self.sample.ranked(*column).filter(|_| is_sampled) {
                let holds = set.contains_by_rank(ranked.dictionary.values.len());
                for (passes, &rank) in passes.iter_mut().zip(&ranked.ranks) {
                    *passes &= holds[usize::from(rank)];
                }
            } else {
                let counts = serving.value_counts(*column);
                chance *=
                    counts.selected_rows(&serving.select(*column, set)) / counts.rows() as f64;
            }
        }
        (passes, chance)
    }
}

impl Limits {
    /// Both are the count itself where every row was read. One hit alone stands for one row, and a
    /// `run` of rows is disregarded.
    fn add(&mut self, hits: Hits, stratum: Stratum, errors: f64, run: f64) {
        let unseen = (stratum.weight - 1.0).max(0.0);
        let error = |rows: f64| errors * (rows * unseen).sqrt();
        let sure = hits.least * stratum.weight - unseen - run;
        if sure > 0.0 {
            self.least += sure * sure / (sure + error(sure));
        }
        let possible = hits.most * stratum.weight;
        self.most += possible + error(possible) + errors * unseen + stratum.gap;
    }

    /// A share of `rows`.
    fn hold(self, share: f64, rows: f64) -> f64 {
        if rows > 0.0 {
            share.max(self.least / rows).min(self.most / rows).min(1.0)
        } else {
            share
        }
    }
}
