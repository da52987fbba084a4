//! Queries in ranks: generating them, and translating them from and to SQL.

mod bind;
mod filters;
mod generate;
mod render;

pub use generate::Generator;
use monom_models::join::End;
use monom_models::query::{Query, Selection, WHOLE};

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
        self.scans.iter().enumerate().any(|(at, scan)| {
            self.scans[..at]
                .iter()
                .any(|other| other.table == scan.table)
        })
    }

    /// The same query with one column of one scan filtered otherwise.
    pub fn with(&self, scan: usize, column: usize, selection: Selection) -> Self {
        let mut changed: Self = self.clone();
        let mut filters = std::mem::take(&mut changed.scans[scan].query.filters);
        filters.retain(|filter| filter.column != column);
        filters.push(monom_models::query::Filter { column, selection });
        changed.scans[scan] = Scan {
            table: self.scans[scan].table,
            query: Query::conjunction(filters),
            written: None,
        };
        changed
    }
}

/// A directly comparable pair: `loose` contains `tight`.
#[derive(Clone, Debug)]
pub struct Pair {
    pub loose: Select,
    pub tight: Select,
}

impl Pair {
    /// The widths, in ranks, of the range that differs. A column that only `tight` filters counts
    /// as just wider in `loose`; all that matters then is the order.
    pub fn widths(&self) -> [f32; 2] {
        let width = |own: &Selection| -> f32 {
            own.spans()
                .iter()
                .map(|span| f32::from(span.end - span.start) * span.share as f32 / WHOLE as f32)
                .sum()
        };
        for (loose, tight) in self.loose.scans.iter().zip(&self.tight.scans) {
            for filter in &tight.query.filters {
                match loose
                    .query
                    .filters
                    .iter()
                    .find(|own| own.column == filter.column)
                {
                    Some(own) if own == filter => {}
                    Some(own) => return [width(&own.selection), width(&filter.selection)],
                    None => return [width(&filter.selection) + 1.0, width(&filter.selection)],
                }
            }
        }
        [1.0, 1.0]
    }
}
