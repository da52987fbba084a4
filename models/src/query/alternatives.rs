//! The reduction of conditions to sets of values.

use smallvec::{SmallVec, smallvec};

use super::condition::{Condition, Constants, Sought};
use super::filter::{Filter, Query};
use super::selection::Selection;
use super::value_set::ValueSet;

/// A conjunction: one set for each of some columns, in column order.
pub type Term = Vec<(usize, ValueSet)>;
type Terms = SmallVec<[Term; 1]>;

/// A union of conjunctions.
#[derive(Clone, Debug)]
pub struct Alternatives {
    terms: Terms,
    /// See [`Query::looser`].
    looser: Vec<Terms>,
}

impl Alternatives {
    /// The rows for which all the conditions are true.
    pub fn of<'a>(
        conditions: impl IntoIterator<Item = &'a Condition>,
        constants: Constants<'_>,
    ) -> Self {
        let mut all = Factors {
            common: Some(Vec::with_capacity(8)),
            unions: Vec::new(),
        };
        for condition in conditions {
            all.narrow(condition, Sought::TRUE, constants);
        }
        all.narrow_to_hulls();
        Self {
            looser: all.with_fewer_unions(),
            terms: all.multiplied_out(),
        }
    }

    pub fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// The terms, and the looser unions of [`Query::looser`].
    pub fn unions(&self) -> impl Iterator<Item = &[Term]> {
        std::iter::once(&self.terms)
            .chain(&self.looser)
            .map(|terms| &terms[..])
    }

    /// The narrowest single conjunction that holds every alternative. With none, it is one that no
    /// row meets.
    pub fn hull(&self) -> Term {
        hull(&self.terms)
    }

    /// The query that a model reads. `select` turns one column's set into its ranks.
    pub fn query(&self, select: impl Fn(usize, &ValueSet) -> Selection) -> Query {
        let filters = |term: &Term| -> Vec<Filter> {
            term.iter()
                .map(|(column, set)| Filter {
                    column: *column,
                    selection: select(*column, set),
                })
                .collect()
        };
        match self.terms() {
            [only] => Query {
                filters: filters(only),
                ..Query::default()
            },
            [] => Query {
                filters: filters(&self.hull()),
                ..Query::default()
            },
            terms => Query {
                filters: filters(&self.hull()),
                alternatives: terms.iter().map(filters).collect(),
                looser: self
                    .looser
                    .iter()
                    .map(|terms| terms.iter().map(filters).collect())
                    .collect(),
            },
        }
    }
}

/// A conjunction, and the ORs across columns that a row must meet as well.
struct Factors {
    /// `None` if no row can meet it.
    common: Option<Term>,
    /// Each has two arms or more.
    unions: Vec<Vec<Term>>,
}

impl Factors {
    /// The disjunctive normal form, less the terms that no row can meet.
    fn multiplied_out(self) -> Terms {
        let common = self.common.into_iter().collect();
        self.unions
            .iter()
            .fold(common, |terms, arms| product(&terms, arms))
    }

    /// A looser union that leaves out an OR still meets that OR's hull. Otherwise the query with the
    /// hull in the OR's place, which is wider, could get fewer rows.
    fn narrow_to_hulls(&mut self) {
        if self.unions.len() > 1 {
            let hulls: Vec<_> = self.unions.iter().flat_map(|arms| hull(arms)).collect();
            for (column, set) in &hulls {
                self.restrict(*column, set);
            }
        }
    }

    /// The product for each choice of the unions, but for none and all.
    fn with_fewer_unions(&self) -> Vec<Terms> {
        let Some(common) = self.common.as_ref().filter(|_| self.unions.len() > 1) else {
            return Vec::new();
        };
        let mut choices: Vec<Terms> = vec![smallvec![common.clone()]];
        for arms in &self.unions {
            let with_arms: Vec<_> = choices.iter().map(|terms| product(terms, arms)).collect();
            choices.extend(with_arms);
        }
        choices.pop();
        choices.remove(0);
        choices
    }

    /// Keeps only the rows that are sought of the condition, by SQL's three-valued logic.
    fn narrow(&mut self, condition: &Condition, sought: Sought, constants: Constants<'_>) {
        let (column, true_for) = match condition {
            Condition::Compare { column, op, point } => {
                (*column, ValueSet::compare(*op, constants.points[*point]))
            }
            Condition::AnyOf { column, points } => (
                *column,
                ValueSet::any_of(constants.points[points.clone()].iter().copied()),
            ),
            Condition::Within { column, set } => (*column, constants.sets[*set].clone()),
            Condition::IsNull { column } => {
                let set = if sought.includes_true() {
                    ValueSet::null()
                } else {
                    ValueSet::not_null()
                };
                return self.restrict(*column, &set);
            }
            Condition::Unknown if sought.negated => return,
            Condition::Unknown => return self.common = None,
            Condition::Not(inner) => return self.narrow(inner, sought.under_not(), constants),
            Condition::IsTrue(inner) => {
                return self.narrow(inner, sought.under_is_true(), constants);
            }
            Condition::And(parts) | Condition::Or(parts) => {
                if matches!(condition, Condition::And(_)) == sought.includes_true() {
                    return parts
                        .iter()
                        .for_each(|part| self.narrow(part, sought, constants));
                }
                return self.narrow_to_any(parts, sought, constants);
            }
        };
        // A comparison is neither true nor false for NULL.
        let with_value = if sought.value {
            true_for
        } else {
            ValueSet::not_null().minus(&true_for)
        };
        let set = if sought.negated {
            ValueSet::everything().minus(&with_value)
        } else {
            with_value
        };
        self.restrict(column, &set);
    }

    /// Keeps only the rows that are sought of at least one of the parts.
    fn narrow_to_any(&mut self, parts: &[Condition], sought: Sought, constants: Constants<'_>) {
        let mut arms = Vec::new();
        for part in parts {
            let mut factors = Self {
                common: Some(Term::new()),
                unions: Vec::new(),
            };
            factors.narrow(part, sought, constants);
            for term in factors.multiplied_out() {
                add_arm(&mut arms, term);
            }
        }
        match arms.as_slice() {
            [] => self.common = None,
            [only] => only
                .iter()
                .for_each(|(column, set)| self.restrict(*column, set)),
            _ if arms.iter().any(Term::is_empty) => {}
            _ => self.unions.push(arms),
        }
    }

    fn restrict(&mut self, column: usize, set: &ValueSet) {
        self.common.take_if(|term| !restrict(term, column, set));
    }
}

fn hull(terms: &[Term]) -> Term {
    let Some((first, rest)) = terms.split_first() else {
        return vec![(0, ValueSet::default())];
    };
    // A column that some alternative leaves free is free in the hull.
    let across = |(column, set): &(usize, ValueSet)| {
        let widen = |hull: ValueSet, term: &Term| {
            let (_, set) = term.iter().find(|(other, _)| other == column)?;
            Some(hull.union(set))
        };
        Some((*column, rest.iter().try_fold(set.clone(), widen)?))
    };
    first.iter().filter_map(across).collect()
}

/// Arms on one and the same column become a single set.
fn add_arm(arms: &mut Vec<Term>, term: Term) {
    if let [(column, set)] = term.as_slice() {
        for arm in arms.iter_mut() {
            if let [(arm_column, arm_set)] = arm.as_mut_slice()
                && arm_column == column
            {
                *arm_set = arm_set.union(set);
                return;
            }
        }
    }
    arms.push(term);
}

/// Intersects one column of the term with the set. False if that leaves no row.
fn restrict(term: &mut Term, column: usize, set: &ValueSet) -> bool {
    let at = term.partition_point(|(other, _)| *other < column);
    match term.get_mut(at) {
        Some((other, kept)) if *other == column => {
            *kept = kept.intersection(set);
            !kept.is_empty()
        }
        _ => {
            term.insert(at, (column, set.clone()));
            !set.is_empty()
        }
    }
}

/// Each term with each arm.
fn product(terms: &[Term], arms: &[Term]) -> Terms {
    let both = |mut term: Term, arm: &Term| {
        arm.iter()
            .all(|(column, set)| restrict(&mut term, *column, set))
            .then_some(term)
    };
    arms.iter()
        .flat_map(|arm| terms.iter().filter_map(move |term| both(term.clone(), arm)))
        .collect()
}
