//! Estimates where a table's matches lie along a scan that can stop early, as under LIMIT.
//!
//! PostgreSQL assumes that matches are spread evenly, so that a tenth of them costs a tenth of the scan. The *startup
//! fraction* is the fraction of the scan that is read before they begin to come at that pace. The model finds it by
//! estimating the matches in prefixes of the scan's order.

use monom_models::NewRows;
use monom_models::query::{Filter, Query, Rank};

pub use super::scan_order::ScanOrder;
use crate::estimate::clause::logic::TRUE;
use crate::estimate::clause::on_value_sample;
use crate::estimate::scan::{LearnedEstimate, ReadClause, Scan, ScanEstimate};
use crate::pg::optimizer::{IndexPath, RestrictInfo};

/// Matches that come up to this many times later than evenly spread ones still count as even.
const TOLERANCE: f64 = 3.0;
/// Fewer hits than this in the model's sample say little about where the matches begin.
const MIN_HITS: f64 = 3.0;
/// The largest fraction of the matches that the search goes past in order to have [`MIN_HITS`].
const MAX_SKIPPED: f64 = 1.0 / 16.0;
/// The search stops at this relative error in the fraction of the scan that is read.
const PRECISION: f64 = 0.25;

/// Returns a bitmask of the columns whose conditions the index enforces, so that the scan reads no row that fails them.
pub fn enforced_columns(scan: &Scan, index: IndexPath) -> u64 {
    let enforced = scan.clauses.iter().filter(|it| index.enforces(it.clause));
    enforced.fold(0, |mask, read| mask | read.columns())
}

/// Whether a scan has a learned condition outside the `enforced` columns, and so discards some rows that it reads.
pub fn has_learned_filter(scan: &Scan, enforced: u64) -> bool {
    scan.clauses.iter().any(|it| it.columns() & !enforced != 0)
}

/// Returns the evaluated clauses that so few sampled rows pass that the table may have no match at all.
pub fn rare_clauses<'p>(scan: &Scan<'p>) -> impl Iterator<Item = RestrictInfo<'p>> {
    let is_rare = |read: &&ReadClause| {
        read.evaluated
            .as_ref()
            .and_then(|it| it.hits)
            .is_some_and(|hits| (hits as f64) < MIN_HITS)
    };
    scan.clauses.iter().filter(is_rare).map(|read| read.clause)
}

/// Returns the startup fraction of a scan that must find the fraction `wanted` of its table's matches.
///
/// It is zero, which keeps PostgreSQL's cost, if the trained rows have changed much or new rows may hold the first
/// matches. If the trained rows have too few matches and new rows have some, all trained rows are read first.
pub fn startup_fraction(table: &ScanEstimate, order: ScanOrder, enforced: u64, wanted: f64) -> f64 {
    let ScanEstimate { scan, learned, .. } = table;
    if scan.serving.change.is_stale_without_inserts() {
        return 0.0;
    }
    let Some(wanted) = wanted_of_trained_matches(table, order, wanted) else {
        return 0.0;
    };
    let model = scan.serving.model();
    let matches = model.estimate(&learned.query);
    if wanted >= 1.0 || matches <= 0.0 {
        let has_new_matches = learned.new_rows.selectivity > 0.0;
        let trained = 1.0 - learned.new_rows.fraction;
        return if has_new_matches { trained } else { 0.0 };
    }
    let mut resolution = (MIN_HITS * unsampled_per_hit(scan) / matches).min(MAX_SKIPPED);
    let evaluated: Vec<_> = scan
        .clauses
        .iter()
        .flat_map(|read| &read.evaluated)
        .collect();
    let of_evaluated = |query: &Query| {
        on_value_sample::conditional_selectivity(&scan.serving, query, &evaluated).of_trained_rows
    };
    let matches = matches * of_evaluated(&learned.query);
    if let Some(sample) = model.value_sample().filter(|_| !evaluated.is_empty()) {
        let hits = matches * sample.rows() as f64 / model.summary().rows() as f64;
        if hits < 2.0 * MIN_HITS && evaluated.iter().any(|clause| clause.hits.is_some()) {
            // Too few hits to show where the matches lie, so the other conditions decide.
            return startup_fraction_by(
                scan,
                order,
                enforced,
                wanted.max(resolution),
                &learned.query,
                |_| 1.0,
            );
        }
        resolution = resolution.max((MIN_HITS / hits).min(0.5));
    }
    startup_fraction_by(
        scan,
        order,
        enforced,
        wanted.max(resolution),
        &learned.query,
        of_evaluated,
    )
}

/// Searches for the startup fraction of the rows that pass `query`, of which `selectivity` gives those that match.
fn startup_fraction_by(
    scan: &Scan,
    order: ScanOrder,
    enforced: u64,
    wanted: f64,
    query: &Query,
    selectivity: impl Fn(&Query) -> f64,
) -> f64 {
    let rows = |query: &Query| scan.serving.model().estimate(query) * selectivity(query);
    let matches = rows(query);
    let found = |prefix: &Filter| rows(&query.narrowed(prefix)) / matches;
    let scanned = scanned_rows(scan, enforced);
    OrderedScan::new(scan, order, &scanned).startup_fraction(wanted, found)
}

/// Returns a fraction of the scan, well below the `expected` one, that is all but sure to hold `limit` matches. Returns
/// `None` if there is none, or if a clause is not a condition on the model's ranks.
///
/// Underestimating a scan is dangerous, so the prefix must hold enough matches to cover the sample's error and every
/// row changed since training, and every added row is assumed to be read first.
pub fn fraction_read_for_limit(
    table: &ScanEstimate,
    order: ScanOrder,
    enforced: u64,
    limit: f64,
    expected: f64,
) -> Option<f64> {
    let ScanEstimate { scan, learned, .. } = table;
    if scan
        .clauses
        .iter()
        .any(|read| read.condition.is_err() || read.evaluated.is_some())
    {
        return None;
    }
    let (model, change) = (scan.serving.model(), scan.serving.change);
    let altered = (change.fraction * model.description.rows as f64 - change.added).max(0.0);
    let unsampled = unsampled_per_hit(scan);
    let needed = limit + limit * unsampled.min(1.0) + MIN_HITS * unsampled + altered;
    let scanned = scanned_rows(scan, enforced);
    let ordered = OrderedScan::new(scan, order, &scanned);
    let all = model.estimate(&scanned);
    let (mut fraction, mut shortest) = (expected, None);
    loop {
        fraction /= TOLERANCE;
        let prefix = ordered.prefix(ordered.ranks_for(fraction));
        let read = (model.estimate(&scanned.narrowed(&prefix)) + change.added) / all;
        let is_shorter = read < shortest.unwrap_or(expected);
        if !is_shorter || model.estimate(&learned.query.narrowed(&prefix)) < needed {
            return shortest;
        }
        shortest = Some(read);
    }
}

/// Returns how many trained rows outside the model's sample each sample row stands for.
fn unsampled_per_hit(scan: &Scan) -> f64 {
    let summary = scan.serving.model().summary();
    summary.rows() as f64 / summary.sample().rows() as f64 - 1.0
}

/// Returns the query for the rows that a scan reads, which are those that pass on the `enforced` columns.
fn scanned_rows(scan: &Scan, enforced: u64) -> Query {
    // With no condition at all, the estimate would omit a partition's bounds too.
    let conditions = scan.conditions().filter(|it| it.columns() & !enforced == 0);
    scan.estimate(conditions.chain([&TRUE])).query
}

/// Returns a table's estimate with one more filter, ignoring new rows.
pub fn narrowed(table: &ScanEstimate, filter: &Filter) -> LearnedEstimate {
    let (model, learned) = (table.scan.serving.model(), &table.learned);
    let query = learned.query.narrowed(filter);
    let kept = model.estimate(&query) / model.estimate(&learned.query).max(f64::MIN_POSITIVE);
    LearnedEstimate {
        query,
        new_rows: NewRows::default(),
        selectivity: learned.selectivity * kept,
    }
}

/// Converts a `wanted` fraction of all matches to one of the trained rows' matches. The two differ only if new rows are
/// much richer in matches: a scan in physical order reads them last, so the trained rows must supply all it wants. In
/// any other order they may come first, and the result is `None` if they alone could satisfy the scan.
fn wanted_of_trained_matches(table: &ScanEstimate, order: ScanOrder, wanted: f64) -> Option<f64> {
    let (all, new) = (table.learned.selectivity, table.learned.new_rows);
    if new.selectivity <= TOLERANCE * all {
        return Some(wanted);
    }
    let new_matches = new.fraction * new.selectivity;
    let physical = ScanOrder::physical(&table.scan, order.column);
    if physical.is_some_and(|physical| physical.is_descending == order.is_descending) {
        return Some(wanted * all / (all - new_matches).max(0.0));
    }
    (new_matches < wanted * all).then_some(wanted)
}

/// A scan that reads the rows which pass `scanned`, in the given order.
pub struct OrderedScan<'a> {
    scan: &'a Scan<'a>,
    order: ScanOrder,
    scanned: &'a Query,
}

/// The fractions of a scan's rows that it has `read`, and of its matches that it has `found`, after some ranks.
#[derive(Clone, Copy, Default)]
struct Progress {
    ranks: Rank,
    read: f64,
    found: f64,
}

impl<'a> OrderedScan<'a> {
    pub fn new(scan: &'a Scan<'a>, order: ScanOrder, scanned: &'a Query) -> Self {
        Self {
            scan,
            order,
            scanned,
        }
    }

    /// Returns the startup fraction for finding the fraction `wanted` of the matches. `found` returns the fraction of
    /// them that lies in a prefix.
    ///
    /// This bisects the ranks and interpolates the fraction `read` at which enough are found. The first probe is at
    /// `even`, the latest that still counts as evenly spread, so even matches take one call. The result s solves
    /// read = s + even (1 - s), which is how the planner interpolates between a path's startup and total cost.
    pub fn startup_fraction(&self, wanted: f64, mut found: impl FnMut(&Filter) -> f64) -> f64 {
        let model = self.scan.serving.model();
        let all = model.estimate(self.scanned);
        let even = (TOLERANCE * wanted).min(wanted.midpoint(1.0));
        let mut low = Progress::default();
        let mut high = Progress {
            ranks: self.scan.serving.value_counts(self.order.column).ranks(),
            read: 1.0,
            found: 1.0,
        };
        let mut ranks = self.ranks_for(even);
        let read = loop {
            let prefix = self.prefix(ranks);
            let read = model.estimate(&self.scanned.narrowed(&prefix)) / all;
            let found = found(&prefix);
            let bound = if found < wanted { &mut low } else { &mut high };
            *bound = Progress { ranks, read, found };
            let weight = (wanted - low.found) / (high.found - low.found);
            let read = low.read + weight * (high.read - low.read);
            let is_even = low.ranks == 0 && read <= even && high.read <= TOLERANCE * even;
            let is_close = high.read - low.read <= PRECISION * low.read;
            if is_even || is_close || high.ranks - low.ranks <= 1 {
                break read;
            }
            ranks = low.ranks.midpoint(high.ranks);
        };
        // `min` turns the NaN of an empty scan into a number.
        ((read.min(1.0) - even) / (1.0 - even)).max(0.0) * f64::from(all > 0.0)
    }

    fn prefix(&self, ranks: Rank) -> Filter {
        let counts = self.scan.serving.value_counts(self.order.column);
        self.order.prefix(ranks, counts)
    }

    /// Returns the fewest ranks that hold a fraction of the scan's rows, by the ordering column's counts alone.
    fn ranks_for(&self, fraction: f64) -> Rank {
        let (column, filters) = (self.order.column, &self.scanned.filters);
        let counts = self.scan.serving.value_counts(column);
        let range = filters.iter().find(|filter| filter.column == column);
        let rows = |ranks| match (range, self.order.prefix(ranks, counts).selection) {
            (Some(range), prefix) => counts.selected_rows(&range.selection.intersection(&prefix)),
            (None, prefix) => counts.selected_rows(&prefix),
        };
        let sought = fraction * rows(counts.ranks());
        let (mut low, mut high) = (0, counts.ranks());
        while high - low > 1 {
            match low.midpoint(high) {
                middle if rows(middle) < sought => low = middle,
                middle => high = middle,
            }
        }
        high
    }
}
