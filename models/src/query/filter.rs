//! A query as a model reads it: the selected ranks of each filtered column.

use super::selection::Selection;

/// All that a query asks of one column.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub column: usize,
    pub selection: Selection,
}

/// The learned part of one table's WHERE clause.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    /// What every passing row meets, in column order.
    pub filters: Vec<Filter>,
    /// For an OR across columns: a row passes if it meets one of these, each within `filters`.
    pub alternatives: Vec<Vec<Filter>>,
    /// The alternatives with only some of several such ORs. Multiplying ORs out repeats their arms,
    /// which would count twice and let an added OR raise the estimate; these hold it down.
    pub looser: Vec<Vec<Vec<Filter>>>,
}

impl Query {
    /// All of the filters, which must be on different columns.
    pub fn conjunction(mut filters: Vec<Filter>) -> Self {
        filters.sort_by_key(|filter| filter.column);
        Self {
            filters,
            ..Self::default()
        }
    }

    /// The query with one more filter.
    pub fn narrowed(&self, by: &Filter) -> Self {
        let narrow = |term: &Vec<Filter>| {
            let mut term = term.clone();
            match term.binary_search_by_key(&by.column, |filter| filter.column) {
                Ok(at) => term[at].selection = term[at].selection.intersection(&by.selection),
                Err(at) => term.insert(at, by.clone()),
            }
            term
        };
        let narrow_all = |terms: &Vec<Vec<Filter>>| terms.iter().map(narrow).collect();
        Self {
            filters: narrow(&self.filters),
            alternatives: narrow_all(&self.alternatives),
            looser: self.looser.iter().map(narrow_all).collect(),
        }
    }

    /// The alternatives, if there are any, and the looser ones: each union holds every passing row.
    pub fn unions(&self) -> impl Iterator<Item = &Vec<Vec<Filter>>> {
        std::iter::once(&self.alternatives)
            .filter(|terms| !terms.is_empty())
            .chain(&self.looser)
    }

    /// The conjunctions whose union is the query.
    pub fn terms(&self) -> &[Vec<Filter>] {
        if self.alternatives.is_empty() {
            std::slice::from_ref(&self.filters)
        } else {
            &self.alternatives
        }
    }
}
