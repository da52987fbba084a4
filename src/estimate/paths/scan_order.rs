//! Finds the learned column in whose order a scan reads its table.

use monom_models::network::Architecture;
use monom_models::query::{Filter, NULL_RANK, Rank, Selection};
use monom_models::summary::Marginal;

use crate::estimate::scan::Scan;
use crate::pg::nodes::ExprKind;
use crate::pg::optimizer::{IndexClause, IndexPath, Root, statistics};

/// A column counts as in the table's physical order from this `pg_stats.correlation` on.
const MIN_CORRELATION: f64 = 0.95;
/// The correlation counts ties as in order, so such a column must also differ at this many quantiles.
const QUANTILES: u64 = 16;

#[derive(Clone, Copy, PartialEq)]
pub struct ScanOrder {
    pub column: usize,
    pub is_descending: bool,
    are_nulls_first: bool,
}

impl ScanOrder {
    /// Returns an index scan's order, by the first index column that its quals do not fix to one value. Returns `None`
    /// if the model lacks that column or sorts it differently, or if a qual on it is not learned.
    pub fn of_index(root: Root, scan: &Scan, index: IndexPath) -> Option<Self> {
        let clauses = || index.clauses();
        let clauses_on = |position| clauses().filter(move |it| it.column() as usize == position);
        let position = (0..).find(|&position| !clauses_on(position).any(fixes_value))?;
        let mut conditions = clauses_on(position).map(|it| scan.condition_of(it.restrict_info()));
        if !conditions.all(|condition| condition.is_some_and(Result::is_ok)) {
            return None;
        }
        let key = index.key(position)?;
        let column = scan.serving.column_of(scan.rel, key.expression)?;
        let learned = scan.serving.bound.column(column);
        let is_same = key.opfamily == learned.order.opfamily && key.collation == learned.collation;
        (is_same && can_search(root, scan, column)).then_some(Self {
            column,
            is_descending: key.is_descending,
            are_nulls_first: key.are_nulls_first,
        })
    }

    /// Returns a sequential scan's order, if a learned column rises or falls with the table's pages.
    pub fn of_pages(root: Root, scan: &Scan) -> Option<Self> {
        (0..scan.serving.layout.sources.len()).find_map(|column| {
            Self::physical(scan, column).filter(|_| can_search(root, scan, column))
        })
    }

    /// Returns the order in which a column's values are stored, if it has one and no NULLs or frequent values.
    pub fn physical(scan: &Scan, column: usize) -> Option<Self> {
        let (layout, counts) = (&scan.serving.layout, scan.serving.value_counts(column));
        let source = layout.sources[column].as_ref()?;
        let quantiles = (0..QUANTILES).map(|q| counts.rank_at(counts.rows() * q / QUANTILES));
        let is_plain = source.expression.is_none() && counts.count(NULL_RANK) == 0;
        if !is_plain || !quantiles.is_sorted_by(|low, high| low < high) {
            return None;
        }
        let correlation = statistics::correlation(layout.relation, source.attnums[0])?;
        (correlation.abs() >= MIN_CORRELATION).then_some(Self {
            column,
            is_descending: correlation < 0.0,
            are_nulls_first: false,
        })
    }

    /// Returns a filter for the rows that have one of the first `ranks` ranks in this order.
    pub fn prefix(self, ranks: Rank, counts: &Marginal) -> Filter {
        let (column, end) = (self.column, counts.ranks());
        let nulls = Rank::from(ranks >= if self.are_nulls_first { 1 } else { end });
        let values = match self.is_descending {
            true => end - (ranks - nulls)..end,
            false => 1..1 + (ranks - nulls),
        };
        let selection = Selection::of_ranks([NULL_RANK..nulls, values]);
        Filter { column, selection }
    }
}

/// Whether an index clause allows only one value: an equality, a boolean column or its negation, or IS NULL.
fn fixes_value(clause: IndexClause) -> bool {
    let clause = clause.restrict_info();
    clause.is_equality()
        || match ExprKind::of(clause.expression()) {
            ExprKind::IsNull { is_negated, .. } => !is_negated,
            kind => matches!(kind, ExprKind::Var(_) | ExprKind::Not(_)),
        }
}

/// Whether the model may be bisected along a column. It must be monotone, and know that column in this relation.
fn can_search(root: Root, scan: &Scan, column: usize) -> bool {
    scan.serving.model().trained().architecture == Architecture::Monotone
        && !scan.bounds.is_new()
        && scan.bounds.fallback_columns >> column & 1 == 0
        && scan.serving.is_visible(root, scan.rel, 1 << column, &[])
}
