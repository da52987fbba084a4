//! The queries that training and scoring count, and pairs of them.

use monom_models::join::JoinEnd;
use monom_models::query::{Filter, Query, Selection, Span, WHOLE};

use crate::comparable::Comparable;
use crate::scope::Focus;
use crate::workload::Condition;

/// One occurrence of a table in a query, with its filters.
#[derive(Clone, Debug, PartialEq)]
pub struct Scan {
    /// Index into the scope's tables.
    pub table: usize,
    pub query: Query,
    /// The user's conditions, kept because their constants may lie between dictionary values; `None` if generated.
    pub user_conditions: Option<Vec<Condition>>,
    /// Whether one of those constants lies in a gap that holds rows.
    pub has_constant_in_gap: bool,
}

/// A query whose rows are counted: one scan, or several inner-joined in a tree.
#[derive(Clone, Debug, PartialEq)]
pub struct Select {
    pub scans: Vec<Scan>,
    /// Equivalence classes of join keys. Each key names its scan by an index into `scans`.
    pub classes: Vec<Vec<JoinEnd>>,
}

impl Scan {
    pub fn generated(table: usize, query: Query) -> Self {
        Self {
            table,
            query,
            user_conditions: None,
            has_constant_in_gap: false,
        }
    }
}

impl Select {
    pub fn of_table(table: usize, query: Query) -> Self {
        Self {
            scans: vec![Scan::generated(table, query)],
            classes: Vec::new(),
        }
    }

    /// Returns which model estimates this query: a table's, or that of the joins.
    pub fn focus(&self) -> Focus {
        if let [only] = self.scans.as_slice() {
            Focus::Table(only.table)
        } else {
            Focus::Joins
        }
    }

    /// Whether ranks alone determine which rows pass, because no filter selects only part of a gap.
    pub fn is_decided_by_ranks(&self) -> bool {
        let mut filters = self
            .scans
            .iter()
            .flat_map(|scan| scan.query.terms())
            .flatten();
        // A filter that excludes one value of a gap still selects the whole gap.
        filters.all(|filter| filter.selection.is_whole())
            && !self.scans.iter().any(|scan| scan.has_constant_in_gap)
    }

    pub fn repeats_a_table(&self) -> bool {
        let is_repeat = |(index, scan): (usize, &Scan)| {
            self.scans[..index]
                .iter()
                .any(|earlier| earlier.table == scan.table)
        };
        self.scans.iter().enumerate().any(is_repeat)
    }

    /// Returns a copy of the query with `selection` as the filter on one column of one scan.
    pub fn with_selection(&self, scan: usize, column: usize, selection: Selection) -> Self {
        let mut changed = self.clone();
        let mut filters = std::mem::take(&mut changed.scans[scan].query.filters);
        filters.retain(|filter| filter.column != column);
        filters.push(Filter { column, selection });
        changed.scans[scan] = Scan::generated(self.scans[scan].table, Query::conjunction(filters));
        changed
    }
}

/// A query, followed by two that divide one of its ranges into disjoint parts.
pub type Split = [Select; 3];

/// A directly comparable pair: `loose` contains `tight`.
pub type Pair = Comparable<Select>;

impl Pair {
    /// Returns the widths, in ranks, of the range in which the two queries differ, for the regulariser's distance. A
    /// column that only `tight` filters counts as one rank wider in `loose`, since only the order matters then.
    /// Identical queries get equal widths.
    pub fn widths(&self) -> Comparable<f32> {
        for (loose_scan, tight_scan) in self.loose.scans.iter().zip(&self.tight.scans) {
            for tight in &tight_scan.query.filters {
                let mut loose_filters = loose_scan.query.filters.iter();
                let loose_width = match loose_filters.find(|loose| loose.column == tight.column) {
                    Some(loose) if loose == tight => continue,
                    Some(loose) => width(&loose.selection),
                    None => width(&tight.selection) + 1.0,
                };
                return Comparable {
                    loose: loose_width,
                    tight: width(&tight.selection),
                };
            }
        }
        Comparable {
            loose: 1.0,
            tight: 1.0,
        }
    }
}

/// Returns the number of selected ranks, counting a partly selected gap as a fraction.
fn width(selection: &Selection) -> f32 {
    let ranks =
        |span: &Span| f32::from(span.end - span.start) * span.fraction as f32 / WHOLE as f32;
    selection.spans().iter().map(ranks).sum()
}
