//! The queries that training and scoring count, and pairs of them.

use monom_models::join::End;
use monom_models::query::{Filter, Query, Selection, Span, WHOLE};

use crate::comparable::Comparable;
use crate::scope::Focus;
use crate::workload::Condition;

/// One use of a table of the scope.
#[derive(Clone, Debug, PartialEq)]
pub struct Scan {
    pub table: usize,
    pub query: Query,
    /// The conditions as the user wrote them, since their constants may lie between the ranks.
    pub written: Option<Vec<Condition>>,
}

/// What `SELECT COUNT(*)` counts: some scans, inner-joined in a tree.
#[derive(Clone, Debug, PartialEq)]
pub struct Select {
    pub scans: Vec<Scan>,
    /// Sets of equal keys; an end's member is an index into `scans`.
    pub classes: Vec<Vec<End>>,
}

impl Select {
    pub fn of_table(table: usize, query: Query) -> Self {
        Self {
            scans: vec![Scan {
                table,
                query,
                written: None,
            }],
            classes: Vec::new(),
        }
    }

    /// Which model answers it.
    pub fn focus(&self) -> Focus {
        if let [only] = self.scans.as_slice() {
            Focus::Table(only.table)
        } else {
            Focus::Joins
        }
    }

    /// Whether the ranks alone say which rows pass.
    pub fn is_whole(&self) -> bool {
        let mut filters = self
            .scans
            .iter()
            .flat_map(|scan| scan.query.terms())
            .flatten();
        filters.all(|filter| filter.selection.is_whole())
    }

    pub fn repeats_a_table(&self) -> bool {
        let is_repeat = |(at, scan): (usize, &Scan)| {
            self.scans[..at]
                .iter()
                .any(|earlier| earlier.table == scan.table)
        };
        self.scans.iter().enumerate().any(is_repeat)
    }

    /// The same query with one column of one scan filtered otherwise.
    pub fn with(&self, scan: usize, column: usize, selection: Selection) -> Self {
        let mut changed = self.clone();
        let mut filters = std::mem::take(&mut changed.scans[scan].query.filters);
        filters.retain(|filter| filter.column != column);
        filters.push(Filter { column, selection });
        changed.scans[scan] = Scan {
            table: self.scans[scan].table,
            query: Query::conjunction(filters),
            written: None,
        };
        changed
    }
}

/// A directly comparable pair: `loose` contains `tight`.
pub type Pair = Comparable<Select>;

impl Pair {
    /// The widths, in ranks, of the range that differs. A column that only `tight` filters counts as
    /// just wider in `loose`; all that matters then is the order. If none differs, they are equal.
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

/// The selected ranks, with a gap counted by its share.
fn width(selection: &Selection) -> f32 {
    let ranks = |span: &Span| f32::from(span.end - span.start) * span.share as f32 / WHOLE as f32;
    selection.spans().iter().map(ranks).sum()
}
