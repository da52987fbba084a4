//! The estimate for one table: read its clauses, ask the model, and add the rows that are new since training.

use std::borrow::Cow;
use std::sync::Arc;

use monom_models::NewRows;
use monom_models::join::Matches;
use monom_models::query::{Alternatives, Condition, Query};

use super::budget::Budget;
use super::clause::constants::{Constants, RankedConstants};
use super::clause::logic::TRUE;
use super::clause::on_value_sample::{EvaluatedClause, ValueSampleEvaluator};
use super::clause::reader::ClauseReader;
use super::clause::{on_new_rows, on_value_sample, param_equality, policy_values};
use super::fallback::Fallback;
use super::partition::bounds::PartitionBounds;
use super::serving::ServingModel;
use super::table_size::{current_tuples, trained_rows};
use crate::drift::new_rows::{NewRowsEstimator, ScanFilter};
use crate::drift::page_sample::PageSample;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Rel, RestrictInfo, Root};

/// A table of the query, with its clauses read.
pub struct Scan<'p> {
    pub rel: Rel<'p>,
    pub serving: ServingModel,
    pub clauses: Vec<ReadClause<'p>>,
    /// The relation's current rows.
    pub tuples: f64,
    pub bounds: PartitionBounds,
    /// The clauses' constants, ranked in the model's dictionaries.
    ranked: RankedConstants,
    /// `None` if the table has not changed, or the scan has no learned filter.
    drift: Option<Box<Drift>>,
}

pub struct ReadClause<'p> {
    pub clause: RestrictInfo<'p>,
    /// The clause as the model reads it, or why it falls back. An evaluated clause has [`TRUE`].
    pub condition: Result<Condition, Fallback>,
    /// Set for a clause that was evaluated on the value sample.
    pub evaluated: Option<EvaluatedClause>,
}

/// The estimator for a changed table's new rows, and the scan's constants ranked in its dictionaries.
struct Drift {
    estimator: Arc<NewRowsEstimator>,
    ranked: RankedConstants,
}

/// The estimate for some of a scan's conditions.
pub struct LearnedEstimate {
    pub query: Query,
    pub new_rows: NewRows,
    /// The selectivity over the relation's current rows, including those added since training.
    pub selectivity: f64,
}

/// The estimate for all of a scan's clauses.
pub struct ScanEstimate<'p> {
    pub scan: Box<Scan<'p>>,
    pub learned: LearnedEstimate,
    /// The selectivity of the clauses that are in no [`Query`]: the evaluated ones, and those left to PostgreSQL.
    pub other_selectivity: f64,
    pub correlation: Option<Correlation<'p>>,
}

/// A scan's equality with a column of an outer query, and what its runs will find.
pub struct Correlation<'p> {
    pub clause: RestrictInfo<'p>,
    /// Multiplies the equality's average selectivity over the column's own values.
    pub factor: f64,
    /// The fractions of the runs, each with the rows that it finds.
    pub runs: Vec<Matches>,
}

impl<'p> Scan<'p> {
    /// Reads a table's clauses. `is_estimated` says which of them PostgreSQL has estimated, and so has run the stable
    /// functions of. Fails if the user may not see the values that the clauses ask about.
    pub fn read(
        root: Root<'p>,
        rel: Rel<'p>,
        clauses: impl Iterator<Item = RestrictInfo<'p>>,
        serving: ServingModel,
        budget: Budget<'p>,
        is_estimated: impl Fn(RestrictInfo<'p>) -> bool,
    ) -> Result<Box<Self>, Fallback> {
        let mut constants = Constants::default();
        // On a changed table, the model's values alone could put an evaluated clause far too low.
        let may_evaluate_on_values = !serving.has_unseen_changes(root, rel);
        let read = |clause| {
            let reader = ClauseReader {
                root,
                serving: &serving,
                budget,
                rti: rel.rti(),
                may_run_stable_functions: is_estimated(clause),
                may_evaluate_on_values,
            };
            ReadClause::new(clause, reader, &mut constants)
        };
        let mut clauses: Vec<_> = clauses.map(read).collect();
        let conditions = clauses.iter().flat_map(|read| &read.condition);
        let columns = conditions.fold(0, |bits, condition| bits | condition.columns());
        if !serving.is_visible(root, rel, columns, &[]) {
            return Err(Fallback::Hidden);
        }

        // Only a partition or an inheritance child has bounds.
        let mut bounds = if serving.is_child {
            PartitionBounds::read(root, rel, &serving, &mut constants)
        } else {
            PartitionBounds::none(&serving)
        };
        let ranked = constants.rank(&serving.bound, |column| serving.dictionary(column))?;
        bounds.count_rows(&serving, &ranked);
        let tuples = current_tuples(rel, &serving, &bounds);
        bounds.set_tuples(&serving, tuples);
        let is_filtered = columns != 0 || clauses.iter().any(|read| read.evaluated.is_some());
        fall_back_beyond_model(&mut clauses, &serving, &bounds, &ranked);
        let mut drift = None;
        if is_filtered {
            let is_worth_sampling =
                serving.sampling_target(rel).has_changed() && budget.allows_sample(rel, &serving);
            let sample = is_worth_sampling
                .then(|| serving.page_sample(root, rel))
                .flatten();
            if let Some(sample) = sample.as_ref().filter(|sample| sample.new_rows > 0.0) {
                for read in &mut clauses {
                    read.evaluate_on_new_rows(root, &serving, rel.rti(), sample, &mut constants);
                }
            }
            let mut table = serving.sampling_target(rel);
            // New rows are sized with each updated row counted once, and by our own count of the rows.
            (table.change, table.tuples) = (serving.change, tuples);
            let trained_rows = trained_rows(&serving, &bounds, tuples);
            // An unchanged table has no estimator of new rows.
            if let Some(estimator) =
                NewRowsEstimator::of(root, rel.rti(), table, sample, trained_rows)
            {
                estimator.load_columns(root, rel.rti(), table, columns);
                drift = Some(Drift::new(estimator, &serving, &mut constants)?);
            }
        }
        Ok(Box::new(Self {
            rel,
            serving,
            clauses,
            tuples,
            bounds,
            ranked,
            drift,
        }))
    }

    pub fn learned_clauses(&self) -> impl Iterator<Item = RestrictInfo<'p>> {
        self.clauses_where(Result::is_ok)
    }

    pub fn fallback_clauses(&self) -> impl Iterator<Item = RestrictInfo<'p>> {
        self.clauses_where(Result::is_err)
    }

    fn clauses_where(
        &self,
        test: fn(&Result<Condition, Fallback>) -> bool,
    ) -> impl Iterator<Item = RestrictInfo<'p>> {
        (self.clauses.iter()).filter_map(move |read| test(&read.condition).then_some(read.clause))
    }

    /// Returns the equalities with an unknown value that were averaged over a column's values, each with that column.
    pub fn param_equalities(&self) -> impl Iterator<Item = (RestrictInfo<'p>, usize)> {
        let column = |clause| param_equality::column_of_equality(&self.serving, self.rel, clause);
        self.clauses_where(|condition| *condition == Err(Fallback::Averaged))
            .filter_map(move |clause| Some((clause, column(clause)?)))
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> + Clone {
        self.clauses.iter().flat_map(|read| &read.condition)
    }

    /// Returns how a clause was read, or `None` if it is not one of the relation's own.
    pub fn condition_of(&self, clause: RestrictInfo) -> Option<&Result<Condition, Fallback>> {
        let read = self.clauses.iter().find(|read| read.clause == clause)?;
        Some(&read.condition)
    }

    /// Whether a clause could be learned once PostgreSQL has folded its value to a constant, and sized the relations.
    pub fn awaits_postgres(&self) -> bool {
        (self.clauses.iter()).any(|read| {
            matches!(
                read.condition,
                Err(Fallback::NotFolded | Fallback::NotSized)
            )
        })
    }

    /// Returns an estimate's query with a partition's bounds, which the query lacks if the scan has no conditions.
    pub fn query_within_bounds<'a>(&self, estimate: &'a LearnedEstimate) -> Cow<'a, Query> {
        if self.conditions().next().is_some() || !self.serving.is_child {
            return Cow::Borrowed(&estimate.query);
        }
        let bounds = Alternatives::from_conditions(self.bounds.conditions(), self.ranked.get());
        Cow::Owned(self.serving.query(&bounds))
    }

    /// Returns the selectivity of the chosen clauses that were evaluated, among the rows that pass an estimate. It is
    /// the average over the trained and the new rows, weighted by their parts in the estimate.
    pub fn evaluated_selectivity(
        &self,
        estimate: &LearnedEstimate,
        is_chosen: impl Fn(RestrictInfo) -> bool,
    ) -> f64 {
        let chosen = self.clauses.iter().filter(|read| is_chosen(read.clause));
        let evaluated: Vec<_> = chosen.clone().flat_map(|read| &read.evaluated).collect();
        if evaluated.is_empty() {
            return 1.0;
        }
        let given =
            on_value_sample::conditional_selectivity(&self.serving, &estimate.query, &evaluated);
        let new_rows = estimate.new_rows;
        let passing = new_rows.fraction * new_rows.selectivity;
        let Some(drift) = self.drift.as_ref().filter(|_| passing > 0.0) else {
            return given.of_trained_rows;
        };
        let conditions = chosen.flat_map(|read| &read.condition);
        let filter = Alternatives::from_conditions(conditions, drift.ranked.get());
        let outcomes: Vec<_> = evaluated.iter().map(|one| &*one.in_page_sample).collect();
        let expected = new_rows.selectivity * given.of_new_rows;
        let clamped = drift.estimator.clamp(&filter, &outcomes, expected);
        let of_new_rows = (clamped / new_rows.selectivity).min(1.0);
        given.of_trained_rows
            + passing / estimate.selectivity * (of_new_rows - given.of_trained_rows)
    }

    /// Asks the model for the selectivity of some of the scan's conditions, and blends in any new rows. The result never
    /// falls as the conditions loosen.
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
        let with_bounds = conditions.clone().chain(bounds.conditions());
        let bounded = Alternatives::from_conditions(with_bounds, self.ranked.get());
        let query = serving.query(&bounded);
        // This calls `TableModel::estimate`. Without partition bounds, it is the model's rows over all its rows.
        let mut of_trained = bounds.selectivity(serving, &query);
        let mut new_rows = NewRows::default();
        if let Some(drift) = &self.drift {
            let reduce = |ranked: &RankedConstants| {
                Alternatives::with_empty_terms(conditions.clone(), ranked.get())
            };
            (of_trained, new_rows) = drift.estimator.estimate(&ScanFilter {
                trained: &reduce(&self.ranked),
                new: &reduce(&drift.ranked),
                selectivity: of_trained,
                select: &|column, set| bounds.select(serving, column, set),
                selectivity_without: &|term, without| {
                    let kept = term.iter().filter(|(column, _)| without >> column & 1 == 0);
                    bounds.selectivity_of_sets(serving, kept)
                },
            });
        }
        LearnedEstimate {
            query,
            new_rows,
            selectivity: new_rows.blend(of_trained),
        }
    }
}

impl Drift {
    fn new(
        estimator: Arc<NewRowsEstimator>,
        serving: &ServingModel,
        constants: &mut Constants,
    ) -> Result<Box<Self>, Fallback> {
        let ranked = constants.rank(&serving.bound, |column| {
            (estimator.dictionary(column)).unwrap_or_else(|| serving.dictionary(column))
        })?;
        Ok(Box::new(Self { estimator, ranked }))
    }
}

impl<'p> ReadClause<'p> {
    /// Returns a bitmask of the columns on which the clause is learned.
    pub fn columns(&self) -> u64 {
        let evaluated = self.evaluated.as_ref().map_or(0, |it| it.columns);
        self.condition
            .as_ref()
            .map_or(0, |it| it.columns() | evaluated)
    }

    /// Reads a clause as a condition on ranks if possible, and otherwise evaluates it on the value sample.
    fn new<'a>(
        clause: RestrictInfo<'p>,
        reader: ClauseReader<'a, 'p>,
        constants: &mut Constants<'a>,
    ) -> Self
    where
        'p: 'a,
    {
        let (root, serving, rti) = (reader.root, reader.serving, reader.rti);
        let (mut condition, mut evaluated) = (Err(Fallback::Redundant), None);
        let mut expression = clause.expression();
        if !clause.is_redundant() {
            expression = policy_values::resolve(root, expression);
            condition = reader.read(expression, constants);
        }
        if condition == Err(Fallback::NotAComparison) {
            condition = Err(Fallback::PagesNotSampled);
            if reader.may_evaluate_on_values {
                let evaluator = ValueSampleEvaluator {
                    root,
                    serving,
                    rti,
                    budget: reader.budget,
                };
                let result = evaluator.evaluate(expression, &mut constants.allowance);
                (condition, evaluated) = match result {
                    Ok(found) => (Ok(TRUE), Some(found)),
                    Err(why) => (Err(why), None),
                };
            }
        }
        Self {
            clause,
            condition,
            evaluated,
        }
    }

    /// Evaluates an evaluated clause on the sample's new rows too. If that fails, the clause falls back, since the
    /// model's rows alone could put it far too low.
    fn evaluate_on_new_rows(
        &mut self,
        root: Root<'p>,
        serving: &ServingModel,
        rti: u32,
        sample: &PageSample,
        constants: &mut Constants,
    ) {
        if let Some(evaluated) = &mut self.evaluated {
            let clause = policy_values::resolve(root, self.clause.expression());
            match on_new_rows::evaluate(
                root,
                serving,
                rti,
                clause,
                sample,
                &mut constants.allowance,
            ) {
                Ok(outcomes) => evaluated.in_page_sample = outcomes,
                Err(why) => (self.condition, self.evaluated) = (Err(why), None),
            }
        }
    }
}

impl<'p> ScanEstimate<'p> {
    pub fn new(root: Root<'p>, mut scan: Box<Scan<'p>>) -> Self {
        let clauses = (scan.clauses.iter_mut()).map(|read| (read.clause, &mut read.condition));
        let fallback = param_equality::average_or_fall_back(root, scan.rel, &scan.serving, clauses);
        let learned = scan.estimate(scan.conditions());
        Self {
            other_selectivity: fallback * scan.evaluated_selectivity(&learned, |_| true),
            learned,
            scan,
            correlation: None,
        }
    }

    /// Estimates the table with further conditions, and removes those from `conditions` that the model cannot take.
    /// Returns `None` if none is left, if the table has no rows, or if reading its clauses again could run a user's function.
    pub fn narrowed(&self, root: Root<'p>, conditions: &mut Vec<Expr<'p>>) -> Option<Self> {
        let (scan, further) = (
            &self.scan,
            conditions
                .iter()
                .map(|&it| RestrictInfo::for_estimation(it)),
        );
        let further: Vec<_> = further.collect();
        let clauses = scan.learned_clauses().chain(further.iter().copied());
        // PostgreSQL has evaluated the values of the table's own clauses. A further one might raise an error.
        let is_estimated = |clause: RestrictInfo| !further.contains(&clause);
        if scan
            .learned_clauses()
            .any(RestrictInfo::calls_user_function)
        {
            return None;
        }
        let both = Scan::read(
            root,
            scan.rel,
            clauses,
            scan.serving.clone(),
            Budget::new(root),
            is_estimated,
        )
        .ok()?;
        conditions.retain(|&condition| {
            both.learned_clauses()
                .any(|it| it.expression() == condition)
        });
        let learned = both.estimate(both.conditions());
        let evaluated = both.evaluated_selectivity(&learned, |_| true)
            / scan.evaluated_selectivity(&self.learned, |_| true);
        (!conditions.is_empty() && self.rows() > 0.0).then_some(Self {
            other_selectivity: self.other_selectivity * evaluated,
            scan: both,
            learned,
            correlation: None,
        })
    }

    /// Returns the estimated rows, not rounded.
    pub fn rows(&self) -> f64 {
        self.scan.tuples * self.learned.selectivity * self.other_selectivity
    }
}

/// Leaves to PostgreSQL the clauses on a partition key that the model has not learned, and those that would pass the
/// model's limit on alternatives, which are the terms of the disjunctive normal form.
fn fall_back_beyond_model(
    clauses: &mut [ReadClause],
    serving: &ServingModel,
    bounds: &PartitionBounds,
    ranked: &RankedConstants,
) {
    let mut alternatives = bounds.max_alternatives();
    for read in clauses {
        let Ok(condition) = &read.condition else {
            continue;
        };
        let with_clause = alternatives.saturating_mul(condition.max_alternatives().max(1));
        if condition.columns() & bounds.fallback_columns != 0 {
            let implied = bounds.imply(condition, ranked).then_some(TRUE);
            read.condition = implied.ok_or(Fallback::PartitionKey);
        } else if with_clause > serving.model().max_alternatives() {
            read.condition = Err(Fallback::TooManyAlternatives);
        } else {
            alternatives = with_clause;
        }
    }
}
