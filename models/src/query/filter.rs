//! A query as a model reads it: the selected ranks of each filtered column.

use super::selection::Selection;

/// All of a query's predicates on one column, as a selection of ranks.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub column: usize,
    pub selection: Selection,
}

/// The learned part of one table's WHERE clause.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    /// The filters that every passing row satisfies, in column order.
    pub filters: Vec<Filter>,
    /// For an OR across columns, the conjunctions of which a row must satisfy one. Each lies within `filters`.
    pub alternatives: Vec<Vec<Filter>>,
    /// With several such ORs, the alternatives of each subset of them. Multiplying ORs out repeats their arms, which
    /// would count twice and let an added OR raise the estimate; these looser unions cap it.
    pub relaxations: Vec<Vec<Vec<Filter>>>,
}

impl Query {
    /// Returns the AND of the filters, which must be on different columns.
    pub fn conjunction(mut filters: Vec<Filter>) -> Self {
        filters.sort_by_key(|filter| filter.column);
        Self {
            filters,
            ..Self::default()
        }
    }

    /// Returns the query ANDed with one more filter.
    pub fn narrowed(&self, by: &Filter) -> Self {
        let narrow = |term: &Vec<Filter>| {
            let mut term = term.clone();
            match term.binary_search_by_key(&by.column, |filter| filter.column) {
                Ok(index) => {
                    term[index].selection = term[index].selection.intersection(&by.selection)
                }
                Err(index) => term.insert(index, by.clone()),
            }
            term
        };
        let narrow_all = |terms: &Vec<Vec<Filter>>| terms.iter().map(narrow).collect();
        Self {
            filters: narrow(&self.filters),
            alternatives: narrow_all(&self.alternatives),
            relaxations: self.relaxations.iter().map(narrow_all).collect(),
        }
    }

    /// Returns the alternatives, if any, and then each relaxation. Every union contains all passing rows.
    pub fn unions(&self) -> impl Iterator<Item = &Vec<Vec<Filter>>> {
        std::iter::once(&self.alternatives)
            .filter(|terms| !terms.is_empty())
            .chain(&self.relaxations)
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
