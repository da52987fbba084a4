//! The reduction of conditions to sets of values.

use smallvec::{SmallVec, smallvec};

use super::condition::Sought;
use super::{Condition, Constants, Filter, Query, Selection, ValueSet};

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
        let mut all: Factors = Factors {
            common: Some(Vec::with_capacity(8)),
            unions: Vec::new(),
        };
        for condition in conditions {
            all.narrow(condition, Sought::TRUE, constants);
        }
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

    /// The narrowest single conjunction that holds every alternative.
    pub fn hull(&self) -> Term {
        let Some((first, rest)) = self.terms.split_first() else {
            return vec![(0, ValueSet::default())];
        };
        let across = |(column, set): &(usize, ValueSet)| {
            let widen = |set: ValueSet, term: &Term| {
                Some(set.union(&term.iter().find(|own| own.0 == *column)?.1))
            };
            Some((*column, rest.iter().try_fold(set.clone(), widen)?))
        };
        first.iter().filter_map(across).collect()
    }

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
    fn multiplied_out(self) -> Terms {
        self.unions
            .iter()
            .fold(self.common.into_iter().collect(), |terms, arms| {
                product(&terms, arms)
            })
    }

    /// The product for each choice of the unions, but for none and all.
    fn with_fewer_unions(&self) -> Vec<Terms> {
        let Some(common) = self.common.as_ref().filter(|_| self.unions.len() > 1) else {
            return Vec::new();
        };
        let mut choices: Vec<Terms> = vec![smallvec![common.clone()]];
        for arms in &self.unions {
            choices.extend(
                choices
                    .iter()
                    .map(|terms| product(terms, arms))
                    .collect::<Vec<Terms>>(),
            );
        }
        choices.pop();
        choices.remove(0);
        choices
    }

    fn narrow(&mut self, condition: &Condition, sought: Sought, constants: Constants<'_>) {
        let (column, true_for): (usize, ValueSet) = match condition {
            Condition::Compare { column, op, point } => {
                (*column, ValueSet::compare(*op, constants.points[*point]))
            }
            Condition::AnyOf { column, points } => (
                *column,
                ValueSet::any_of(constants.points[points.clone()].iter().copied()),
            ),
            Condition::Within { column, set } => (*column, constants.sets[*set].clone()),
            Condition::IsNull { column } => {
                let set: ValueSet = if sought.includes_true() {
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
        let set: ValueSet = if sought.value {
            true_for
        } else {
            ValueSet::not_null().minus(&true_for)
        };
        self.restrict(
            column,
            &if sought.negated {
                ValueSet::everything().minus(&set)
            } else {
                set
            },
        );
    }

    fn narrow_to_any(&mut self, parts: &[Condition], sought: Sought, constants: Constants<'_>) {
        let mut arms: Vec<Term> = Vec::new();
        for part in parts {
            let mut own: Self = Self {
                common: Some(Term::new()),
                unions: Vec::new(),
            };
            own.narrow(part, sought, constants);
            for term in own.multiplied_out() {
                // Arms on one and the same column are a single set.
                match arms
                    .iter_mut()
                    .find(|arm| arm.len() == 1 && term.len() == 1 && arm[0].0 == term[0].0)
                {
                    Some(arm) => arm[0].1 = arm[0].1.union(&term[0].1),
                    None => arms.push(term),
                }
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

/// False if that leaves no row.
fn restrict(term: &mut Term, column: usize, set: &ValueSet) -> bool {
    let at: usize = term.partition_point(|own| own.0 < column);
    match term.get_mut(at).filter(|own| own.0 == column) {
        Some(own) => own.1 = own.1.intersection(set),
        None => term.insert(at, (column, set.clone())),
    }
    !term[at].1.is_empty()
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
