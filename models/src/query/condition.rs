//! SQL's three-valued conditions on one table, and their reduction to sets of values.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::{Filter, Point, Query, Selection, ValueSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Lt,
    Le,
    Eq,
    Ne,
    Ge,
    Gt,
}

impl Op {
    /// The operator that means the same with its sides swapped.
    pub fn commuted(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Ge => Self::Le,
            Self::Gt => Self::Lt,
            Self::Eq | Self::Ne => self,
        }
    }
}

/// Constants are indexes into [`Constants`], so that one condition serves several dictionaries.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Compare {
        column: usize,
        op: Op,
        point: usize,
    },
    AnyOf {
        column: usize,
        points: Range<usize>,
    },
    /// A test that the caller has applied to the dictionary itself, such as LIKE.
    Within {
        column: usize,
        set: usize,
    },
    IsNull {
        column: usize,
    },
    /// A comparison with NULL.
    Unknown,
    And(Vec<Condition>),
    Or(Vec<Condition>),
    Not(Box<Condition>),
    IsTrue(Box<Condition>),
}

#[derive(Clone, Copy)]
pub struct Constants<'a> {
    pub points: &'a [Point],
    pub sets: &'a [ValueSet],
}

/// The rows sought: those where a condition is `value`, or with `negated` those where it is not.
#[derive(Clone, Copy)]
struct Sought {
    value: bool,
    negated: bool,
}

impl Sought {
    const TRUE: Self = Self { value: true, negated: false };

    /// Whether rows where the condition is true are among those sought.
    fn includes_true(self) -> bool {
        self.value != self.negated
    }

    fn under_not(self) -> Self {
        Self { value: !self.value, ..self }
    }

    fn under_is_true(self) -> Self {
        Self { value: true, negated: !self.includes_true() }
    }
}

impl Condition {
    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// A bit for each column that the condition reads.
    pub fn columns(&self) -> u64 {
        match self {
            Self::Compare { column, .. }
            | Self::AnyOf { column, .. }
            | Self::Within { column, .. }
            | Self::IsNull { column } => 1 << column,
            Self::Unknown => 0,
            Self::And(parts) | Self::Or(parts) => parts.iter().fold(0, |all, part| all | part.columns()),
            Self::Not(inner) | Self::IsTrue(inner) => inner.columns(),
        }
    }

    /// The most alternatives it can reduce to. It depends on the shape alone, so that two queries
    /// that differ in their constants are both learned or both left out.
    pub fn breadth(&self) -> usize {
        self.breadth_of(Sought::TRUE)
    }

    fn breadth_of(&self, sought: Sought) -> usize {
        match self {
            Self::And(parts) | Self::Or(parts) if self.columns().count_ones() > 1 => {
                let breadths = parts.iter().map(|part| part.breadth_of(sought));
                if matches!(self, Self::And(_)) == sought.includes_true() {
                    breadths.fold(1, usize::saturating_mul)
                } else {
                    breadths.fold(0, usize::saturating_add)
                }
            }
            Self::Not(inner) => inner.breadth_of(sought.under_not()),
            Self::IsTrue(inner) => inner.breadth_of(sought.under_is_true()),
            _ => 1,
        }
    }
}

/// A conjunction: one set for each of some columns, in column order.
pub type Term = Vec<(usize, ValueSet)>;

/// A union of conjunctions.
#[derive(Clone, Debug)]
pub struct Alternatives(SmallVec<[Term; 1]>);

impl Alternatives {
    /// The rows for which all the conditions are true.
    pub fn of<'a>(conditions: impl IntoIterator<Item = &'a Condition>, constants: Constants<'_>) -> Self {
        let mut all: Self = Self(smallvec![Vec::with_capacity(8)]);
        for condition in conditions {
            all.narrow(condition, Sought::TRUE, constants);
        }
        all
    }

    pub fn terms(&self) -> &[Term] {
        &self.0
    }

    /// The narrowest single conjunction that holds every alternative.
    pub fn hull(&self) -> Term {
        let Some((first, rest)) = self.0.split_first() else { return vec![(0, ValueSet::default())] };
        let across = |(column, set): &(usize, ValueSet)| {
            let widen =
                |set: ValueSet, term: &Term| Some(set.union(&term.iter().find(|own| own.0 == *column)?.1));
            Some((*column, rest.iter().try_fold(set.clone(), widen)?))
        };
        first.iter().filter_map(across).collect()
    }

    pub fn query(&self, select: impl Fn(usize, &ValueSet) -> Selection) -> Query {
        let filters = |term: &Term| -> Vec<Filter> {
            term.iter()
                .map(|(column, set)| Filter { column: *column, selection: select(*column, set) })
                .collect()
        };
        match self.terms() {
            [only] => Query { filters: filters(only), alternatives: Vec::new() },
            terms => {
                Query { filters: filters(&self.hull()), alternatives: terms.iter().map(filters).collect() }
            }
        }
    }

    fn narrow(&mut self, condition: &Condition, sought: Sought, constants: Constants<'_>) {
        let (column, true_for): (usize, ValueSet) = match condition {
            Condition::Compare { column, op, point } => {
                (*column, ValueSet::compare(*op, constants.points[*point]))
            }
            Condition::AnyOf { column, points } => {
                (*column, ValueSet::any_of(constants.points[points.clone()].iter().copied()))
            }
            Condition::Within { column, set } => (*column, constants.sets[*set].clone()),
            Condition::IsNull { column } => {
                let set: ValueSet =
                    if sought.includes_true() { ValueSet::null() } else { ValueSet::not_null() };
                return self.restrict(*column, &set);
            }
            Condition::Unknown if sought.negated => return,
            Condition::Unknown => return self.0.clear(),
            Condition::Not(inner) => return self.narrow(inner, sought.under_not(), constants),
            Condition::IsTrue(inner) => return self.narrow(inner, sought.under_is_true(), constants),
            Condition::And(parts) | Condition::Or(parts) => {
                if matches!(condition, Condition::And(_)) == sought.includes_true() {
                    return parts.iter().for_each(|part| self.narrow(part, sought, constants));
                }
                return self.narrow_to_any(parts, sought, constants);
            }
        };
        let set: ValueSet = if sought.value { true_for } else { ValueSet::not_null().minus(&true_for) };
        self.restrict(column, &if sought.negated { ValueSet::everything().minus(&set) } else { set });
    }

    fn narrow_to_any(&mut self, parts: &[Condition], sought: Sought, constants: Constants<'_>) {
        let mut arms: Vec<Term> = Vec::new();
        for part in parts {
            let mut own: Self = Self(smallvec![Term::new()]);
            own.narrow(part, sought, constants);
            for term in own.0 {
                // Arms on one and the same column are a single set.
                match arms.iter_mut().find(|arm| arm.len() == 1 && term.len() == 1 && arm[0].0 == term[0].0) {
                    Some(arm) => arm[0].1 = arm[0].1.union(&term[0].1),
                    None => arms.push(term),
                }
            }
        }
        if arms.iter().any(Term::is_empty) {
            return;
        }
        let before: Self = Self(std::mem::take(&mut self.0));
        for arm in &arms {
            let mut both: Self = before.clone();
            arm.iter().for_each(|(column, set)| both.restrict(*column, set));
            self.0.extend(both.0);
        }
    }

    fn restrict(&mut self, column: usize, set: &ValueSet) {
        self.0.retain_mut(|term| {
            let at: usize = term.partition_point(|own| own.0 < column);
            match term.get_mut(at).filter(|own| own.0 == column) {
                Some(own) => own.1 = own.1.intersection(set),
                None => term.insert(at, (column, set.clone())),
            }
            !term[at].1.is_empty()
        });
    }
}
