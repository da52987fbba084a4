//! Reduces conditions to disjunctive normal form, with one set of values for each column of each term.

use smallvec::{SmallVec, smallvec};

use super::condition::{Condition, LocatedConstants, Target};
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
    /// The relaxed unions; see [`Query::relaxations`].
    relaxations: Vec<Terms>,
}

impl Alternatives {
    /// Reduces the AND of the conditions to the alternatives for which it is true.
    pub fn from_conditions<'a>(
        conditions: impl IntoIterator<Item = &'a Condition>,
        constants: LocatedConstants<'_>,
    ) -> Self {
        Self::reduce(conditions, constants, false)
    }

    /// Like [`Self::from_conditions`], but keeps the terms that have an empty set. The terms and their columns then depend
    /// on the conditions alone, and are the same in any dictionaries.
    pub fn with_empty_terms<'a>(
        conditions: impl IntoIterator<Item = &'a Condition>,
        constants: LocatedConstants<'_>,
    ) -> Self {
        Self::reduce(conditions, constants, true)
    }

    fn reduce<'a>(
        conditions: impl IntoIterator<Item = &'a Condition>,
        constants: LocatedConstants<'_>,
        keeps_empty: bool,
    ) -> Self {
        let mut all = Conjuncts {
            common: Some(Vec::with_capacity(8)),
            unions: Vec::new(),
            keeps_empty,
        };
        for condition in conditions {
            all.narrow(condition, Target::TRUE, constants);
        }
        all.narrow_to_hulls();
        Self {
            relaxations: all.relaxations(),
            terms: all.multiplied_out(),
        }
    }

    pub fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// Returns the terms, followed by each relaxed union (see [`Query::relaxations`]).
    pub fn unions(&self) -> impl Iterator<Item = &[Term]> {
        std::iter::once(&self.terms)
            .chain(&self.relaxations)
            .map(|terms| &terms[..])
    }

    /// Returns the narrowest single conjunction that contains every alternative; an impossible one if there are none.
    pub fn hull(&self) -> Term {
        hull(&self.terms)
    }

    /// Builds the query that a model reads. `select` turns one column's set of values into its ranks.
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
                relaxations: self
                    .relaxations
                    .iter()
                    .map(|terms| terms.iter().map(filters).collect())
                    .collect(),
            },
        }
    }
}

/// A condition on its way to disjunctive normal form: a conjunction ANDed with some ORs across columns.
struct Conjuncts {
    /// The conjunction, or `None` if no row can satisfy it.
    common: Option<Term>,
    /// The ORs across columns, each with at least two arms.
    unions: Vec<Vec<Term>>,
    /// Whether a term stays when one of its sets is empty.
    keeps_empty: bool,
}

impl Conjuncts {
    /// Returns the disjunctive normal form, without the terms that no row can satisfy.
    fn multiplied_out(self) -> Terms {
        let common = self.common.into_iter().collect();
        self.unions.iter().fold(common, |terms, arms| {
            product(&terms, arms, self.keeps_empty)
        })
    }

    /// ANDs each OR's hull into the conjunction, so that a relaxation that omits the OR still has its hull. Otherwise
    /// replacing the OR by its hull, which loosens the query, could lower the estimate.
    fn narrow_to_hulls(&mut self) {
        if self.unions.len() > 1 {
            let hulls: Vec<_> = self.unions.iter().flat_map(|arms| hull(arms)).collect();
            for (column, set) in &hulls {
                self.restrict(*column, set);
            }
        }
    }

    /// Returns the disjunctive normal form for each proper, non-empty subset of the ORs.
    fn relaxations(&self) -> Vec<Terms> {
        let Some(common) = self.common.as_ref().filter(|_| self.unions.len() > 1) else {
            return Vec::new();
        };
        let mut choices: Vec<Terms> = vec![smallvec![common.clone()]];
        for arms in &self.unions {
            let with_arms: Vec<_> = choices
                .iter()
                .map(|terms| product(terms, arms, self.keeps_empty))
                .collect();
            choices.extend(with_arms);
        }
        choices.pop();
        choices.remove(0);
        choices
    }

    /// ANDs in the rows for which the condition has the `target` truth value, by SQL's three-valued logic.
    fn narrow(&mut self, condition: &Condition, target: Target, constants: LocatedConstants<'_>) {
        let (column, true_for) = match condition {
            Condition::Compare { column, op, point } => {
                (*column, ValueSet::compare(*op, constants.points[*point]))
            }
            Condition::AnyOf { column, points } => (
                *column,
                ValueSet::any_of(constants.points[points.clone()].iter().copied()),
            ),
            Condition::InSet { column, set } => (*column, constants.sets[*set].clone()),
            Condition::IsNull { column } => {
                let set = if target.includes_true() {
                    ValueSet::null()
                } else {
                    ValueSet::not_null()
                };
                return self.restrict(*column, &set);
            }
            Condition::Unknown if target.negated => return,
            Condition::Unknown => return self.common = None,
            Condition::Not(inner) => return self.narrow(inner, target.under_not(), constants),
            Condition::IsTrue(inner) => {
                return self.narrow(inner, target.under_is_true(), constants);
            }
            Condition::And(parts) | Condition::Or(parts) => {
                if matches!(condition, Condition::And(_)) == target.includes_true() {
                    return parts
                        .iter()
                        .for_each(|part| self.narrow(part, target, constants));
                }
                return self.narrow_to_any(parts, target, constants);
            }
        };
        // A comparison is neither true nor false for NULL.
        let with_value = if target.value {
            true_for
        } else {
            ValueSet::not_null().minus(&true_for)
        };
        let set = if target.negated {
            ValueSet::everything().minus(&with_value)
        } else {
            with_value
        };
        self.restrict(column, &set);
    }

    /// ANDs in the rows for which at least one of the parts has the `target` truth value.
    fn narrow_to_any(
        &mut self,
        parts: &[Condition],
        target: Target,
        constants: LocatedConstants<'_>,
    ) {
        let mut arms = Vec::new();
        for part in parts {
            let mut conjuncts = Self {
                common: Some(Term::new()),
                unions: Vec::new(),
                keeps_empty: self.keeps_empty,
            };
            conjuncts.narrow(part, target, constants);
            for term in conjuncts.multiplied_out() {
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
        self.common
            .take_if(|term| !restrict(term, column, set) && !self.keeps_empty);
    }
}

fn hull(terms: &[Term]) -> Term {
    let Some((first, rest)) = terms.split_first() else {
        return vec![(0, ValueSet::default())];
    };
    // A column that any alternative leaves unfiltered is unfiltered in the hull.
    let across = |(column, set): &(usize, ValueSet)| {
        let widen = |hull: ValueSet, term: &Term| {
            let (_, set) = term.iter().find(|(other, _)| other == column)?;
            Some(hull.union(set))
        };
        Some((*column, rest.iter().try_fold(set.clone(), widen)?))
    };
    first.iter().filter_map(across).collect()
}

/// Adds an arm to an OR. Arms that filter the same single column merge into one set.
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

/// Intersects one column of the term with the set. Returns false if that leaves no row.
fn restrict(term: &mut Term, column: usize, set: &ValueSet) -> bool {
    let index = term.partition_point(|(other, _)| *other < column);
    match term.get_mut(index) {
        Some((other, kept)) if *other == column => {
            *kept = kept.intersection(set);
            !kept.is_empty()
        }
        _ => {
            term.insert(index, (column, set.clone()));
            !set.is_empty()
        }
    }
}

/// Distributes AND over OR: intersects each term with each arm, and drops the empty results unless it `keeps_empty`.
fn product(terms: &[Term], arms: &[Term], keeps_empty: bool) -> Terms {
    let both = |mut term: Term, arm: &Term| {
        arm.iter()
            .all(|(column, set)| restrict(&mut term, *column, set) || keeps_empty)
            .then_some(term)
    };
    arms.iter()
        .flat_map(|arm| terms.iter().filter_map(move |term| both(term.clone(), arm)))
        .collect()
}
