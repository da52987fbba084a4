//! The estimate for one relation: clauses, query, features, network, rows.

use std::rc::Rc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Condition, Query, Term};

use super::bounds::Bounds;
use super::clause::{Constants, LeftOut, Placed, Reader};
use super::unseen::{Asked, Unseen};
use super::usable::Usable;
use crate::pg::rel::{Clause, Rel, Root};

/// The planner's own size is kept when ours is this close, so that the two agree where they can.
const SAME_SIZE: f64 = 0.02;

/// What the model says of some clauses.
pub struct Estimate {
    pub query: Query,
    pub new_rows: NewRows,
    /// Of the relation as it is now.
    pub share: f64,
}

pub struct Scan {
    pub usable: Usable,
    pub clauses: Vec<(Clause, Result<Condition, LeftOut>)>,
    /// The relation's rows now.
    pub tuples: f64,
    bounds: Bounds,
    placed: Placed,
    unseen: Option<Rc<Unseen>>,
    /// The constants and the bounds, as they lie in the dictionaries of new values.
    placed_anew: Option<Box<(Placed, Term)>>,
}

impl Scan {
    /// `None` if the user may not see the values that the clauses ask about.
    pub fn new(root: Root, rel: Rel, usable: Usable) -> Option<Box<Self>> {
        let mut constants: Constants = Constants::with_room_for(rel.clauses().len());
        let mut reader: Reader<'_> = Reader {
            root,
            usable: &usable,
            rel: rel.number(),
            constants: &mut constants,
        };
        let read = |clause: Clause| {
            (
                clause,
                if clause.is_redundant() {
                    Err("it reads no column, or repeats what other clauses say")
                } else {
                    reader.read(clause.expression())
                },
            )
        };
        let mut clauses: Vec<(Clause, Result<Condition, LeftOut>)> =
            rel.clauses().map(read).collect();
        let columns: u64 = clauses
            .iter()
            .filter_map(|own| own.1.as_ref().ok())
            .fold(0, |all, own| all | own.columns());
        usable.is_visible(root, rel, columns, &[]).then_some(())?;

        let mut bounds: Bounds = Bounds::none(&usable);
        if usable.is_part {
            bounds.read(
                &mut Reader {
                    root,
                    usable: &usable,
                    rel: 1,
                    constants: &mut constants,
                },
                rel,
            );
        }
        let placed: Placed = constants.place(&usable.layout.slots, |column| usable.values(column));
        bounds.weigh(&usable, &placed);
        let mut breadth: usize = bounds.breadth();
        for (_, condition) in &mut clauses {
            match condition
                .as_ref()
                .map(|own| (own.columns(), breadth.saturating_mul(own.breadth().max(1))))
            {
                Ok((columns, _)) if columns & bounds.ceded != 0 => {
                    *condition = match condition {
                        Ok(own) if bounds.imply(own, &placed) => Ok(Condition::And(Vec::new())),
                        _ => Err("the model has not learned this partition's key"),
                    }
                }
                Ok((_, wider)) if wider > usable.trained.model().breadth() => {
                    *condition = Err("it has too many alternatives across columns")
                }
                Ok((_, wider)) => breadth = wider,
                Err(_) => {}
            }
        }
        let tuples: f64 = tuples(rel, &usable, &bounds);
        bounds.set_tuples(&usable, tuples);
        let unseen = (columns != 0 && usable.change.share > 0.0).then(|| {
            Unseen::of(
                root,
                rel,
                &usable,
                [trained_rows(&usable, &bounds, tuples), tuples],
            )
        });
        let unseen: Option<Rc<Unseen>> = unseen.flatten();
        let placed_anew = unseen
            .as_ref()
            .filter(|own| own.places_any(columns))
            .map(|unseen| {
                let placed: Placed = constants.place(&usable.layout.slots, |column| {
                    unseen.values(column).unwrap_or(usable.values(column))
                });
                let hull: Term = Alternatives::of(&bounds.written, placed.get()).hull();
                Box::new((placed, hull))
            });
        Some(Box::new(Self {
            usable,
            clauses,
            tuples,
            bounds,
            placed,
            unseen,
            placed_anew,
        }))
    }

    pub fn learned(&self) -> impl Iterator<Item = (Clause, &Condition)> + Clone {
        self.clauses
            .iter()
            .filter_map(|(clause, condition)| Some((*clause, condition.as_ref().ok()?)))
    }

    pub fn left_out(&self) -> impl Iterator<Item = Clause> {
        self.clauses
            .iter()
            .filter(|own| own.1.is_err())
            .map(|own| own.0)
    }

    pub fn estimate<'a>(
        &'a self,
        conditions: impl Iterator<Item = &'a Condition> + Clone,
    ) -> Estimate {
        if conditions.clone().next().is_none() {
            return Estimate {
                query: Query::default(),
                new_rows: NewRows::default(),
                share: 1.0,
            };
        }
        let (usable, bounds): (&Usable, &Bounds) = (&self.usable, &self.bounds);
        let bounded: Alternatives = Alternatives::of(
            conditions.clone().chain(bounds.conditions()),
            self.placed.get(),
        );
        let query: Query = usable.query(&bounded);
        let learned: f64 = bounds.share(usable, &query);
        let new_rows: NewRows = self
            .unseen
            .as_deref()
            .map_or_else(NewRows::default, |unseen| {
                let alternatives =
                    |placed: &Placed| Alternatives::of(conditions.clone(), placed.get());
                let known: &Alternatives = if usable.is_part {
                    &alternatives(&self.placed)
                } else {
                    &bounded
                };
                let (new, new_bounds): (&Alternatives, &Term) = match self.placed_anew.as_deref() {
                    Some((placed, hull)) => (&alternatives(placed), hull),
                    None => (known, &Term::new()),
                };
                unseen.new_rows(&Asked {
                    usable,
                    bounds,
                    known,
                    new,
                    new_bounds,
                    learned,
                })
            });
        Estimate {
            query,
            new_rows,
            share: new_rows.blend(learned),
        }
    }
}

fn tuples(rel: Rel, usable: &Usable, bounds: &Bounds) -> f64 {
    let (planners, class) = (rel.size().tuples.max(0.0), usable.layout.class);
    let ours: f64 = match usable.is_part {
        false => usable.change.rows,
        true if class.tuples < 0.0 && class.is_partition => {
            bounds.tuples(usable).unwrap_or(planners)
        }
        true => planners,
    };
    if (ours - planners).abs() <= SAME_SIZE * ours {
        planners
    } else {
        ours
    }
}

/// The relation's rows at training; for a part, whose size then is not kept, at its last ANALYZE.
fn trained_rows(usable: &Usable, bounds: &Bounds, tuples: f64) -> f64 {
    let model_rows: f64 = usable.trained.model().description.rows as f64;
    match usable.layout.class.tuples {
        _ if !usable.is_part => model_rows,
        analysed if analysed >= 0.0 => analysed,
        _ if bounds.is_new() => 0.0,
        _ => tuples * model_rows / usable.change.rows,
    }
}
