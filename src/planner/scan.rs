//! The estimate for one relation: clauses, query, features, network, rows.

use std::rc::Rc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Condition, Query, Selection};

use super::clause::{Constants, LeftOut, Placed, Reader};
use super::unseen::Unseen;
use super::usable::Usable;
use crate::pg::catalog::OpenRelation;
use crate::pg::expr::Expr;
use crate::pg::rel::{Clause, Rel, Root};
use crate::store::values::Values;

/// The planner's own size is kept when ours is this close, so that the two agree where they can.
const SAME_SIZE: f64 = 0.02;
/// Bounds with more alternatives than this would leave the query too few.
const BROADEST_BOUNDS: usize = 4;

/// What the model says of some clauses.
pub struct Estimate {
    pub query: Query,
    pub new_rows: NewRows,
    /// Of the relation as it is now.
    pub share: f64,
}

/// A partition's bounds, or a child's constraints, given which its clauses are estimated.
#[derive(Default)]
struct Bounds {
    conditions: Vec<Condition>,
    /// The model's columns whose values in this part it cannot tell from those in the others.
    ceded: u64,
    query: Query,
    rows: f64,
}

pub struct Scan {
    pub usable: Usable,
    pub clauses: Vec<(Clause, Result<Condition, LeftOut>)>,
    /// The relation's rows now.
    pub tuples: f64,
    bounds: Bounds,
    placed: Placed,
    unseen: Option<(Rc<Unseen>, Placed)>,
}

impl Scan {
    /// `None` if the user may not see the values that the clauses ask about.
    pub fn new(root: Root, rel: Rel, usable: Usable) -> Option<Self> {
        let mut constants: Constants = Constants::with_room_for(rel.clauses().len());
        let mut reader: Reader<'_> =
            Reader { root, usable: &usable, rel: rel.number(), constants: &mut constants };
        let read = |clause: Clause| {
            (
                clause,
                if clause.is_redundant() {
                    Err("it filters no rows of its own")
                } else {
                    reader.read(clause.expression())
                },
            )
        };
        let mut clauses: Vec<(Clause, Result<Condition, LeftOut>)> = rel.clauses().map(read).collect();
        let columns: u64 =
            clauses.iter().filter_map(|own| own.1.as_ref().ok()).fold(0, |all, own| all | own.columns());
        usable.is_visible(root, rel, columns, &[]).then_some(())?;

        let mut bounds: Bounds =
            Bounds { rows: usable.trained.model().summary().rows() as f64, ..Bounds::default() };
        if usable.is_part {
            bounds.read(&mut Reader { root, usable: &usable, rel: 1, constants: &mut constants });
        }
        let placed: Placed = constants.place(&usable.layout.slots, |column| values(&usable, column));
        bounds.weigh(&usable, &placed);
        let mut breadth: usize = bounds.conditions.iter().map(Condition::breadth).product();
        for (_, condition) in &mut clauses {
            match condition.as_ref().map(|own| (own.columns(), breadth.saturating_mul(own.breadth().max(1))))
            {
                Ok((columns, _)) if columns & bounds.ceded != 0 => {
                    *condition = Err("the model has not learned this partition's key")
                }
                Ok((_, wider)) if wider > usable.trained.model().breadth() => {
                    *condition = Err("it has too many alternatives across columns")
                }
                Ok((_, wider)) => breadth = wider,
                Err(_) => {}
            }
        }
        let tuples: f64 = tuples(rel, &usable, &bounds);
        let unseen = (columns != 0).then(|| Unseen::of(&usable, tuples)).flatten().map(|unseen| {
            let placed: Placed = constants.place(&usable.layout.slots, |column| {
                unseen.values(column).unwrap_or(values(&usable, column))
            });
            (unseen, placed)
        });
        Some(Self { usable, clauses, tuples, bounds, placed, unseen })
    }

    pub fn learned(&self) -> impl Iterator<Item = (Clause, &Condition)> + Clone {
        self.clauses.iter().filter_map(|(clause, condition)| Some((*clause, condition.as_ref().ok()?)))
    }

    pub fn left_out(&self) -> impl Iterator<Item = Clause> {
        self.clauses.iter().filter(|own| own.1.is_err()).map(|own| own.0)
    }

    pub fn estimate<'a>(&'a self, conditions: impl Iterator<Item = &'a Condition> + Clone) -> Estimate {
        if conditions.clone().next().is_none() {
            return Estimate { query: Query::default(), new_rows: NewRows::default(), share: 1.0 };
        }
        let conditions = conditions.chain(&self.bounds.conditions);
        let query: Query = query(&self.usable, conditions.clone(), &self.placed);
        let model = self.usable.trained.model();
        let learned: f64 = (model.estimate(&query) / self.bounds.rows).min(1.0);
        let new_rows: NewRows = self.unseen.as_ref().map_or_else(NewRows::default, |(unseen, placed)| {
            unseen.new_rows(
                model,
                &query,
                &self.bounds.query,
                &Alternatives::of(conditions, placed.get()),
                learned,
            )
        });
        Estimate { query, new_rows, share: new_rows.blend(learned) }
    }
}

fn values(usable: &Usable, column: usize) -> &Values {
    usable.trained.values(column).expect("a clause is learned only if its column's values were read")
}

fn query<'a>(usable: &Usable, conditions: impl Iterator<Item = &'a Condition>, placed: &Placed) -> Query {
    let marginals = usable.trained.model().summary().marginals();
    Alternatives::of(conditions, placed.get()).query(|column, set| {
        if set.is_empty() {
            Selection::default()
        } else {
            Selection::new(set, &marginals[column], values(usable, column).gaps())
        }
    })
}

fn tuples(rel: Rel, usable: &Usable, bounds: &Bounds) -> f64 {
    let (planners, model) = (rel.size().tuples.max(0.0), usable.trained.model());
    let ours: f64 = if !usable.is_part {
        usable.change.rows
    } else if usable.layout.class.tuples < 0.0
        && bounds.ceded == 0
        && !bounds.conditions.is_empty()
        && usable.layout.class.is_partition
    {
        bounds.rows / model.summary().rows() as f64 * usable.change.rows
    } else {
        planners
    };
    if (ours - planners).abs() <= SAME_SIZE * ours { planners } else { ours }
}

impl Bounds {
    fn read(&mut self, reader: &mut Reader<'_>) {
        let layout = reader.usable.layout.clone();
        let most: usize = BROADEST_BOUNDS.min(reader.usable.trained.model().breadth());
        let breadth = |conditions: &[Condition]| conditions.iter().map(Condition::breadth).product::<usize>();
        let bounds: Vec<Expr> = OpenRelation::new(layout.relation).bounds();
        for bound in bounds {
            // No row makes a constraint false, though some may make it NULL.
            let not_false = |own: Condition| Condition::IsTrue(Box::new(own.negated())).negated();
            match reader.read(bound).map(not_false) {
                Ok(own) if own.breadth().saturating_mul(breadth(&self.conditions)) <= most => {
                    self.conditions.push(own)
                }
                _ => {
                    let numbers: Vec<i16> = bound.columns_of(1);
                    let reads = |column: &usize| {
                        layout.slots[*column].reads.iter().any(|number| numbers.contains(number))
                    };
                    self.ceded |=
                        (0..layout.slots.len()).filter(reads).fold(0, |all, column| all | 1 << column);
                }
            }
        }
    }

    /// A part in which training saw no rows is taken to be like the whole, but for its key.
    fn weigh(&mut self, usable: &Usable, placed: &Placed) {
        if !self.conditions.is_empty() {
            let query: Query = query(usable, self.conditions.iter(), placed);
            match usable.trained.model().estimate(&query) {
                rows if rows >= 1.0 => (self.query, self.rows) = (query, rows),
                _ => self.ceded |= self.conditions.drain(..).fold(0, |all, own| all | own.columns()),
            }
        }
    }
}
