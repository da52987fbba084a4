//! Where a table's matches lie along a scan that can stop early.
//!
//! PostgreSQL takes them to be spread evenly, so that a tenth of them costs a tenth of the scan. The
//! *lead* is the share of the scan that is spent before they begin to come at that pace.

use monom_models::join::NewRows;
use monom_models::network::Architecture;
use monom_models::query::{Condition, Filter, NULL_RANK, Query, Rank, Selection};
use monom_models::summary::Marginal;

use crate::estimate::scan::{LearnedEstimate, Scan, ScanEstimate};
use crate::pg::nodes::ExprKind;
use crate::pg::optimizer::{IndexClause, IndexPath, Root, statistics};

/// Matches that come this many times later than evenly spread ones still count as even.
const TOLERANCE: f64 = 3.0;
/// Fewer hits in a sample say little of where the matches begin.
const TELLING_HITS: f64 = 3.0;
/// The most of the matches that are passed over to get that many.
const MOST_PASSED_OVER: f64 = 1.0 / 16.0;
/// The search ends when it knows the walk's length to within this share of it.
const PRECISION: f64 = 0.25;
/// A column stands for the table's physical order from this correlation on.
const IN_PHYSICAL_ORDER: f64 = 0.95;
/// PostgreSQL's correlation counts ties as in order, so such a column must differ at this many places.
const QUANTILES: u64 = 16;

/// The order in which a scan meets a table's rows.
#[derive(Clone, Copy, PartialEq)]
pub struct ScanOrder {
    pub column: usize,
    is_descending: bool,
    are_nulls_first: bool,
}

impl ScanOrder {
    /// By the index's first column that the scan does not hold to one value. `None` if the model lacks
    /// that column, or cannot tell where along it the scan starts.
    pub fn of_index(root: Root, scan: &Scan, index: IndexPath) -> Option<Self> {
        let on = |at: usize| {
            index
                .clauses()
                .filter(move |indexed| indexed.column() as usize == at)
        };
        let at = (0..).find(|&at| !on(at).any(fixes_value))?;
        let is_learned = |indexed: IndexClause| {
            scan.condition_of(indexed.restrict_info())
                .is_some_and(Result::is_ok)
        };
        on(at).all(is_learned).then_some(())?;
        let key = index.key(at)?;
        let column = scan.serving.column_of(scan.rel, key.expression)?;
        let learned = scan.serving.bound.column(column);
        let is_same_order =
            key.opfamily == learned.order.opfamily && key.collation == learned.collation;
        (is_same_order && can_follow(root, scan, column)).then_some(Self {
            column,
            is_descending: key.is_descending,
            are_nulls_first: key.are_nulls_first,
        })
    }

    /// That of a sequential scan, if a learned column rises or falls with the table's pages.
    pub fn of_pages(root: Root, scan: &Scan) -> Option<Self> {
        (0..scan.serving.layout.sources.len()).find_map(|column| {
            let is_descending = falls_with_pages(scan, column)?;
            can_follow(root, scan, column).then_some(Self {
                column,
                is_descending,
                are_nulls_first: false,
            })
        })
    }

    /// The first so many ranks.
    fn first(self, steps: Rank, counts: &Marginal) -> Filter {
        let end = counts.ranks();
        let has_null = steps >= if self.are_nulls_first { 1 } else { end };
        let values = steps - Rank::from(has_null);
        let values = if self.is_descending {
            end - values..end
        } else {
            1..1 + values
        };
        Filter {
            column: self.column,
            selection: Selection::of_ranks([NULL_RANK..Rank::from(has_null), values]),
        }
    }
}

fn fixes_value(indexed: IndexClause) -> bool {
    let clause = indexed.restrict_info();
    clause.is_equality()
        || matches!(
            ExprKind::of(clause.expression()),
            ExprKind::Var(_)
                | ExprKind::Not(_)
                | ExprKind::IsNull {
                    is_negated: false,
                    ..
                }
        )
}

fn can_follow(root: Root, scan: &Scan, column: usize) -> bool {
    scan.serving.model().trained().architecture == Architecture::Monotone
        && !scan.bounds.is_new()
        && scan.bounds.fallback_columns >> column & 1 == 0
        && scan.serving.is_visible(root, scan.rel, 1 << column, &[])
}

/// `None` unless the column follows the table's physical order, one way or the other.
fn falls_with_pages(scan: &Scan, column: usize) -> Option<bool> {
    let (layout, counts) = (&scan.serving.layout, scan.serving.value_counts(column));
    let source = layout.sources[column].as_ref()?;
    let is_spread = || {
        (0..QUANTILES)
            .map(|at| counts.rank_at(counts.rows() * at / QUANTILES))
            .is_sorted_by(|low, high| low < high)
    };
    (source.expression.is_none() && counts.count(NULL_RANK) == 0 && is_spread()).then_some(())?;
    let correlation = statistics::correlation(layout.relation, source.attnums[0])?;
    (correlation.abs() >= IN_PHYSICAL_ORDER).then_some(correlation < 0.0)
}

/// A bit for each column whose conditions the index applies, so that it meets no row that fails them.
pub fn enforced_columns(scan: &Scan, index: IndexPath) -> u64 {
    let enforced = scan
        .clauses
        .iter()
        .filter(|read| index.enforces(read.clause));
    enforced
        .filter_map(|read| read.condition.as_ref().ok())
        .fold(0, |bits, condition| bits | condition.columns())
}

/// A bit for each column by which a partition's rows differ from its siblings'.
pub fn bounded_columns(scan: &Scan) -> u64 {
    let bounds = scan.bounds.conditions();
    bounds.fold(0, |bits, condition| bits | condition.columns())
}

/// Whether a scan that meets only rows that pass on the `enforced` columns has learned conditions left.
pub fn has_learned_filter(scan: &Scan, enforced: u64) -> bool {
    scan.conditions()
        .any(|condition| condition.columns() & !enforced != 0)
}

/// The lead of a scan that is to give the share `wanted` of its table's matches.
pub fn startup_fraction(
    table: &ScanEstimate,
    course: ScanOrder,
    enforced: u64,
    wanted: f64,
) -> f64 {
    let ScanEstimate { scan, learned, .. } = table;
    let model = scan.serving.model();
    if scan.serving.change.is_reshaped() {
        return 0.0;
    }
    let matches = model.estimate(&learned.query);
    let Some(wanted) = among_trained_rows(scan, learned, course, wanted) else {
        return 0.0;
    };
    if wanted >= 1.0 || matches <= 0.0 {
        return if learned.new_rows.selectivity > 0.0 {
            1.0 - learned.new_rows.fraction
        } else {
            0.0
        };
    }
    let telling = (TELLING_HITS * unseen_per_hit(scan) / matches).min(MOST_PASSED_OVER);
    OrderedScan::new(scan, course, &met_by(scan, enforced))
        .startup_fraction(wanted.max(telling), |first| {
            model.estimate(&learned.query.narrowed(first)) / matches
        })
}

/// A share of a scan, well below the `expected` one, that is all but sure to hold `limit` matches: even
/// if each row that has changed since training was one, and each that was added is met first.
pub fn fraction_read_for_limit(
    table: &ScanEstimate,
    course: ScanOrder,
    enforced: u64,
    limit: f64,
    expected: f64,
) -> Option<f64> {
    let ScanEstimate { scan, learned, .. } = table;
    scan.fallback_clauses().next().is_none().then_some(())?;
    let (model, change) = (scan.serving.model(), scan.serving.change);
    let altered = (change.fraction * model.description.rows as f64 - change.added).max(0.0);
    let unseen = unseen_per_hit(scan);
    let needed = limit + limit * unseen.min(1.0) + TELLING_HITS * unseen + altered;
    let met = met_by(scan, enforced);
    let (walk, all) = (OrderedScan::new(scan, course, &met), model.estimate(&met));
    let counts = scan.serving.value_counts(course.column);
    let (mut share, mut shortest) = (expected, None);
    loop {
        share /= TOLERANCE;
        let first = course.first(walk.steps_to(share, counts), counts);
        let walked = (model.estimate(&met.narrowed(&first)) + change.added) / all;
        let is_shorter = walked < shortest.unwrap_or(expected);
        if !is_shorter || model.estimate(&learned.query.narrowed(&first)) < needed {
            return shortest;
        }
        shortest = Some(walked);
    }
}

/// The rows that training read and did not keep, for each row of the sample.
fn unseen_per_hit(scan: &Scan) -> f64 {
    let summary = scan.serving.model().summary();
    summary.rows() as f64 / summary.sample().rows() as f64 - 1.0
}

/// The rows that a scan meets, which are those that pass on the `enforced` columns.
fn met_by(scan: &Scan, enforced: u64) -> Query {
    // With no condition at all, a partition's bounds would be left out too.
    let always = Condition::And(Vec::new());
    let met = scan
        .conditions()
        .filter(|condition| condition.columns() & !enforced == 0);
    scan.estimate(met.chain([&always])).query
}

/// A table's estimate for the rows that also pass a filter.
pub fn narrowed(table: &ScanEstimate, by: &Filter) -> LearnedEstimate {
    let (model, learned) = (table.scan.serving.model(), &table.learned);
    let query = learned.query.narrowed(by);
    let kept = model.estimate(&query) / model.estimate(&learned.query).max(f64::MIN_POSITIVE);
    LearnedEstimate {
        query,
        new_rows: NewRows::default(),
        selectivity: learned.selectivity * kept,
    }
}

/// The share of the matches that training saw which must be found to have `wanted` of all. `None` if
/// the rows that came since are richer in matches and may be met first.
fn among_trained_rows(
    scan: &Scan,
    learned: &LearnedEstimate,
    course: ScanOrder,
    wanted: f64,
) -> Option<f64> {
    let new_matches = learned.new_rows.fraction * learned.new_rows.selectivity;
    if learned.new_rows.selectivity <= TOLERANCE * learned.selectivity {
        Some(wanted)
    } else if falls_with_pages(scan, course.column) == Some(course.is_descending) {
        Some(wanted * learned.selectivity / (learned.selectivity - new_matches).max(0.0))
    } else {
        (new_matches < wanted * learned.selectivity).then_some(wanted)
    }
}

/// A scan of the rows that pass a query, along a course.
pub struct OrderedScan<'a> {
    scan: &'a Scan<'a>,
    course: ScanOrder,
    met: &'a Query,
}

/// How far a walk has come after some ranks.
#[derive(Clone, Copy, Default)]
struct Progress {
    steps: Rank,
    /// The share of its rows.
    walked: f64,
    /// The share of its matches.
    found: f64,
}

impl<'a> OrderedScan<'a> {
    pub fn new(scan: &'a Scan<'a>, course: ScanOrder, met: &'a Query) -> Self {
        Self { scan, course, met }
    }

    /// Bisects for the place where the share `wanted` of the matches is reached. `found` gives the
    /// share of them that a filter keeps. Evenly spread matches take one call of it.
    pub fn startup_fraction(&self, wanted: f64, mut found: impl FnMut(&Filter) -> f64) -> f64 {
        let model = self.scan.serving.model();
        let counts = self.scan.serving.value_counts(self.course.column);
        let all = model.estimate(self.met);
        let even = (TOLERANCE * wanted).min(wanted.midpoint(1.0));
        let mut after = |steps: Rank| {
            let first = self.course.first(steps, counts);
            Progress {
                steps,
                walked: model.estimate(&self.met.narrowed(&first)) / all,
                found: found(&first),
            }
        };
        let mut short = Progress::default();
        let mut enough = Progress {
            steps: counts.ranks(),
            walked: 1.0,
            found: 1.0,
        };
        let mut steps = self.steps_to(even, counts);
        let walked = loop {
            let progress = after(steps);
            if progress.found < wanted {
                short = progress;
            } else {
                enough = progress;
            }
            let along = (wanted - short.found) / (enough.found - short.found);
            let walked = short.walked + along * (enough.walked - short.walked);
            let is_even = short.steps == 0 && walked <= even && enough.walked <= TOLERANCE * even;
            let is_close = enough.walked - short.walked <= PRECISION * short.walked;
            if is_even || is_close || enough.steps - short.steps <= 1 {
                break walked;
            }
            steps = short.steps.midpoint(enough.steps);
        };
        // `max` turns the NaN of an empty scan into a number.
        ((walked.min(1.0) - even) / (1.0 - even)).max(0.0) * f64::from(all > 0.0)
    }

    /// The fewest ranks that hold a share of the scan's rows, going by the column's own counts.
    fn steps_to(&self, share: f64, counts: &Marginal) -> Rank {
        let on_course = |filter: &&Filter| filter.column == self.course.column;
        let range = self.met.filters.iter().find(on_course);
        let rows = |steps: Rank| {
            let first = self.course.first(steps, counts).selection;
            match range {
                Some(range) => counts.selected_rows(&range.selection.intersection(&first)),
                None => counts.selected_rows(&first),
            }
        };
        let sought = share * rows(counts.ranks());
        let (mut short, mut enough) = (0, counts.ranks());
        while enough - short > 1 {
            let steps = short.midpoint(enough);
            if rows(steps) < sought {
                short = steps;
            } else {
                enough = steps;
            }
        }
        enough
    }
}
