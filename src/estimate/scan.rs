//! The estimate for one table: read its clauses, ask the model, and add the new rows.

use std::borrow::Cow;
use std::sync::Arc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Condition, Query, Term};

use super::clause::constants::{Constants, RankedConstants};
use super::clause::evaluation_budget::EvaluationBudget;
use super::clause::on_value_sample::{
    ConditionalSelectivity, EvaluatedClause, ValueSampleEvaluator,
};
use super::clause::reader::ClauseReader;
use super::clause::{on_new_rows, on_value_sample, param_equality};
use super::fallback::Fallback;
use super::partition::bounds::PartitionBounds;
use super::serving::ServingModel;
use super::table_size::{current_tuples, trained_rows};
use crate::drift::mixture::NewValueMixture;
use crate::drift::new_rows;
use crate::drift::new_rows::NewRowsQuery;
use crate::drift::page_sample::PageSample;
use crate::drift::sample_limits::Observed;
use crate::pg::optimizer::{Rel, RestrictInfo, Root};

/// A table of the query, with its clauses read.
pub struct Scan<'p> {
    pub rel: Rel<'p>,
    pub serving: ServingModel,
    pub clauses: Vec<ReadClause<'p>>,
    /// The relation's rows now.
    pub tuples: f64,
    pub bounds: PartitionBounds,
    ranked: RankedConstants,
    /// `None` if the table has not changed.
    mixture: Option<Arc<NewValueMixture>>,
    among_new_values: Option<Box<AmongNewValues>>,
    observed: Option<Box<Observed>>,
}

pub struct ReadClause<'p> {
    pub clause: RestrictInfo<'p>,
    /// For a clause that was tried on the specimens, one that every row meets.
    pub condition: Result<Condition, Fallback>,
    evaluated: Option<EvaluatedClause>,
}

/// The constants and the bounds, as they lie in the dictionaries of new values.
struct AmongNewValues {
    ranked: RankedConstants,
    bounds: Term,
}

/// What the model says of some conditions.
pub struct LearnedEstimate {
    pub query: Query,
    pub new_rows: NewRows,
    /// Of the relation as it is now.
    pub selectivity: f64,
}

/// A table's rows: its learned clauses by the model, and the others by PostgreSQL.
pub struct ScanEstimate<'p> {
    pub scan: Box<Scan<'p>>,
    pub learned: LearnedEstimate,
    /// What the clauses that are in no [`Query`] leave: those tried on the specimens, and PostgreSQL's.
    pub other_selectivity: f64,
}

impl<'p> Scan<'p> {
    /// `is_estimated` says which clauses PostgreSQL has estimated. Fails if the user may not see the
    /// values that the clauses ask about.
    pub fn read(
        root: Root<'p>,
        rel: Rel<'p>,
        clauses: impl Iterator<Item = RestrictInfo<'p>>,
        serving: ServingModel,
        is_estimated: impl Fn(RestrictInfo<'p>) -> bool,
    ) -> Result<Box<Self>, Fallback> {
        let mut constants = Constants::default();
        // The model's values alone could put an evaluated clause far too low.
        let may_try = !serving.has_unseen_changes(root, rel);
        let read = |clause: RestrictInfo<'p>| {
            let reader = ClauseReader {
                root,
                serving: &serving,
                rti: rel.rti(),
                may_run_stable_functions: is_estimated(clause),
                may_evaluate_on_values: may_try,
            };
            let condition = if clause.is_redundant() {
                Err(Fallback::Redundant)
            } else {
                reader.read(clause.expression(), &mut constants)
            };
            let (condition, tried) = match condition {
                Err(Fallback::NotAComparison) if !may_try => (Err(Fallback::PagesNotSampled), None),
                Err(Fallback::NotAComparison) => {
                    let reader = ValueSampleEvaluator {
                        root,
                        serving: &serving,
                        rti: rel.rti(),
                    };
                    match reader.evaluate(clause.expression(), &mut constants.budget) {
                        Ok(tried) => (Ok(Condition::And(Vec::new())), Some(tried)),
                        Err(why) => (Err(why), None),
                    }
                }
                condition => (condition, None),
            };
            ReadClause {
                clause,
                condition,
                evaluated: tried,
            }
        };
        let mut clauses: Vec<_> = clauses.map(read).collect();
        let conditions = clauses
            .iter()
            .filter_map(|read| read.condition.as_ref().ok());
        let columns = conditions.fold(0, |bits, condition| bits | condition.columns());
        if !serving.is_visible(root, rel, columns, &[]) {
            return Err(Fallback::Hidden);
        }

        let mut bounds = if serving.is_child {
            PartitionBounds::read(root, rel, &serving, &mut constants)
        } else {
            PartitionBounds::none(&serving)
        };
        let ranked = constants.rank(&serving.bound, |column| serving.dictionary(column))?;
        bounds.count_rows(&serving, &ranked);
        leave_out_what_model_cannot_take(&mut clauses, &serving, &bounds, &ranked);
        let tuples = current_tuples(rel, &serving, &bounds);
        bounds.set_tuples(&serving, tuples);

        let is_filtered = columns != 0 || clauses.iter().any(|read| read.evaluated.is_some());
        let has_changed = is_filtered && serving.change.fraction > 0.0;
        let mixture = has_changed
            .then(|| {
                new_rows::mixture(
                    root,
                    rel,
                    &serving,
                    trained_rows(&serving, &bounds, tuples),
                    tuples,
                )
            })
            .flatten();
        let among_new_values = mixture
            .as_ref()
            .filter(|mixture| mixture.counted_columns & columns != 0)
            .map(|mixture| -> Result<_, Fallback> {
                let dictionary = |column: usize| {
                    mixture.columns[column]
                        .as_ref()
                        .map_or_else(|| serving.dictionary(column), |new| &new.dictionary)
                };
                let ranked = constants.rank(&serving.bound, dictionary)?;
                Ok(Box::new(AmongNewValues {
                    bounds: Alternatives::from_conditions(&bounds.written, ranked.get()).hull(),
                    ranked,
                }))
            })
            .transpose()?;
        let mut observed = None;
        if let Some(sample) = is_filtered.then(|| serving.sample(root, rel)).flatten() {
            if sample.new_rows > 0.0 {
                for read in &mut clauses {
                    read.try_on_new_rows(root, rel, &serving, &sample, &mut constants.budget);
                }
            }
            observed =
                Observed::new(sample, &serving, &mut constants, columns, tuples)?.map(Box::new);
        }
        Ok(Box::new(Self {
            observed,
            rel,
            serving,
            clauses,
            tuples,
            bounds,
            ranked,
            mixture,
            among_new_values,
        }))
    }

    pub fn learned_clauses(&self) -> impl Iterator<Item = RestrictInfo<'p>> {
        self.clauses
            .iter()
            .filter(|read| read.condition.is_ok())
            .map(|read| read.clause)
    }

    pub fn fallback_clauses(&self) -> impl Iterator<Item = RestrictInfo<'p>> {
        self.clauses
            .iter()
            .filter(|read| read.condition.is_err())
            .map(|read| read.clause)
    }

    /// The equalities that were averaged over their columns' values, each with its column.
    pub fn param_equalities(&self) -> impl Iterator<Item = (RestrictInfo<'p>, usize)> {
        self.clauses
            .iter()
            .filter(|read| read.condition == Err(Fallback::Averaged))
            .filter_map(|read| {
                let column =
                    param_equality::column_of_equality(&self.serving, self.rel, read.clause)?;
                Some((read.clause, column))
            })
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> + Clone {
        self.clauses
            .iter()
            .filter_map(|read| read.condition.as_ref().ok())
    }

    /// `None` for a clause that is not the relation's own.
    pub fn condition_of(&self, clause: RestrictInfo) -> Option<&Result<Condition, Fallback>> {
        self.clauses
            .iter()
            .find(|read| read.clause == clause)
            .map(|read| &read.condition)
    }

    /// Whether a clause could be learned once PostgreSQL has worked out its value.
    pub fn awaits_evaluation(&self) -> bool {
        self.clauses
            .iter()
            .any(|read| read.condition == Err(Fallback::NotEvaluated))
    }

    /// An estimate's query, which lacks a partition's bounds if it has no conditions.
    pub fn query_within_bounds<'a>(&self, estimate: &'a LearnedEstimate) -> Cow<'a, Query> {
        if self.conditions().next().is_some() || !self.serving.is_child {
            return Cow::Borrowed(&estimate.query);
        }
        Cow::Owned(self.serving.query(&Alternatives::from_conditions(
            self.bounds.conditions(),
            self.ranked.get(),
        )))
    }

    /// What those of the chosen clauses that were tried on the specimens leave of an estimate's rows.
    pub fn evaluated_selectivity(
        &self,
        estimate: &LearnedEstimate,
        is_chosen: impl Fn(RestrictInfo) -> bool,
    ) -> f64 {
        let chosen = self.clauses.iter().filter(|read| is_chosen(read.clause));
        let tried: Vec<_> = chosen
            .clone()
            .filter_map(|read| read.evaluated.as_ref())
            .collect();
        if tried.is_empty() {
            return 1.0;
        }
        let ConditionalSelectivity {
            of_trained_rows,
            mut of_new_rows,
        } = on_value_sample::conditional_selectivity(&self.serving, &estimate.query, &tried);
        let NewRows {
            fraction: share,
            selectivity: passing,
        } = estimate.new_rows;
        let new = share * passing;
        if let Some(observed) = self.observed.as_ref().filter(|_| new > 0.0) {
            let conditions = chosen.filter_map(|read| read.condition.as_ref().ok());
            let expected = NewRows {
                fraction: share,
                selectivity: passing * of_new_rows,
            };
            let held = observed.passing_with_tried(&self.serving, conditions, &tried, expected);
            of_new_rows = (held / passing).min(1.0);
        }
        let new_part = if new > 0.0 {
            new / estimate.selectivity
        } else {
            0.0
        };
        of_trained_rows + new_part * (of_new_rows - of_trained_rows)
    }

    /// The share of the relation that passes some of its conditions. It never falls as they loosen.
    pub fn estimate<'a>(
        &'a self,
        conditions: impl Iterator<Item = &'a Condition> + Clone,
    ) -> LearnedEstimate {
        if conditions.clone().next().is_none() {
            return LearnedEstimate {
                query: Query::default(),
                new_rows: NewRows::default(),
                selectivity: 1.0,
            };
        }
        let (serving, bounds) = (&self.serving, &self.bounds);
        let bounded = Alternatives::from_conditions(
            conditions.clone().chain(bounds.conditions()),
            self.ranked.get(),
        );
        let query = serving.query(&bounded);
        let learned_share = bounds.selectivity(serving, &query);
        let new_rows = self
            .mixture
            .as_deref()
            .map_or_else(NewRows::default, |mixture| {
                let unbounded = |ranked: &RankedConstants| {
                    Alternatives::from_conditions(conditions.clone(), ranked.get())
                };
                let known = if serving.is_child {
                    &unbounded(&self.ranked)
                } else {
                    &bounded
                };
                let (new, new_bounds) = match self.among_new_values.as_deref() {
                    Some(among) => (&unbounded(&among.ranked), &among.bounds),
                    None => (known, &Term::new()),
                };
                NewRowsQuery {
                    serving,
                    mixture,
                    bounds,
                    known,
                    new,
                    new_bounds,
                    learned_share,
                }
                .estimate()
            });
        let (learned_share, new_rows) = match &self.observed {
            Some(observed) => observed.correct(serving, conditions, learned_share, new_rows),
            None => (learned_share, new_rows),
        };
        LearnedEstimate {
            query,
            new_rows,
            selectivity: new_rows.blend(learned_share),
        }
    }
}

impl<'p> ReadClause<'p> {
    /// A tried clause that cannot be evaluated on the new rows is left to PostgreSQL, since the model's
    /// rows alone could make its estimate far too low.
    fn try_on_new_rows(
        &mut self,
        root: Root<'p>,
        rel: Rel<'p>,
        serving: &ServingModel,
        sample: &PageSample,
        allowance: &mut EvaluationBudget,
    ) {
        let Some(tried) = &mut self.evaluated else {
            return;
        };
        let clause = self.clause.expression();
        match on_new_rows::evaluate(root, serving, rel.rti(), clause, sample, allowance) {
            Ok(passes) => tried.in_page_sample = passes,
            Err(why) => (self.condition, self.evaluated) = (Err(why), None),
        }
    }
}

impl<'p> ScanEstimate<'p> {
    pub fn new(root: Root<'p>, mut scan: Box<Scan<'p>>) -> Self {
        let clauses = scan
            .clauses
            .iter_mut()
            .map(|read| (read.clause, &mut read.condition));
        let unlearned =
            param_equality::fallback_selectivity(root, scan.rel, &scan.serving, clauses);
        let learned = scan.estimate(scan.conditions());
        Self {
            other_selectivity: unlearned * scan.evaluated_selectivity(&learned, |_| true),
            learned,
            scan,
        }
    }

    /// Not rounded.
    pub fn rows(&self) -> f64 {
        self.scan.tuples * self.learned.selectivity * self.other_selectivity
    }
}

/// Those on a partition key that the model cannot place, and those past its limit on alternatives.
fn leave_out_what_model_cannot_take(
    clauses: &mut [ReadClause],
    serving: &ServingModel,
    bounds: &PartitionBounds,
    ranked: &RankedConstants,
) {
    let mut breadth = bounds.breadth();
    for read in clauses {
        let Ok(condition) = &read.condition else {
            continue;
        };
        let broader = breadth.saturating_mul(condition.max_alternatives().max(1));
        if condition.columns() & bounds.fallback_columns != 0 {
            let always = bounds
                .imply(condition, ranked)
                .then(|| Condition::And(Vec::new()));
            read.condition = always.ok_or(Fallback::PartitionKey);
        } else if broader > serving.model().max_alternatives() {
            read.condition = Err(Fallback::TooManyAlternatives);
        } else {
            breadth = broader;
        }
    }
}
