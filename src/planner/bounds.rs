//! What sets a partition, or a child by inheritance, apart from the rest of its model's table. Its
//! clauses are estimated among the rows that meet its bounds.

use monom_models::query::{
    Alternatives, Condition, Filter, Point, Query, Selection, Term, ValueSet,
};
use smallvec::SmallVec;

use super::clause::{Placed, Reader};
use super::unseen::set_of;
use super::usable::Usable;
use crate::pg::catalog::OpenRelation;
use crate::pg::expr::Expr;
use crate::pg::partition::HashBound;
use crate::pg::rel::Rel;
use crate::pg::session;

/// Bounds with more alternatives than this would leave the query too few.
const BROADEST: usize = 4;

pub struct Bounds {
    /// Those that mean the same in any dictionary.
    pub written: Vec<Condition>,
    /// Those that list the model's values.
    listed: Vec<Condition>,
    /// The bounds of a part in which training saw no rows.
    unmet: Vec<Condition>,
    /// The model's columns whose values in this part it cannot tell from those in the others.
    pub ceded: u64,
    /// The model's rows within the bounds, and within their hull.
    rows: f64,
    hull_rows: f64,
    hull: Term,
    hashed: Hashed,
}

/// The hash bounds of the partitioned tables that the query reads this one through. The model's rows
/// for a filter on their keys all lie in the partitions that were not pruned.
struct Hashed {
    columns: u64,
    /// This partition's share among all those of its hash keys.
    of_all: f64,
    /// Its share among those that are left, if some were pruned.
    of_live: Option<f64>,
    /// How many times denser the rows of such a filter are here than in the whole table.
    density: f64,
}

impl Bounds {
    pub fn none(usable: &Usable) -> Self {
        let rows: f64 = usable.trained.model().summary().rows() as f64;
        Self {
            written: Vec::new(),
            listed: Vec::new(),
            unmet: Vec::new(),
            ceded: 0,
            rows,
            hull_rows: rows,
            hull: Term::new(),
            hashed: Hashed {
                columns: 0,
                of_all: 1.0,
                of_live: None,
                density: 1.0,
            },
        }
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> + Clone {
        self.written.iter().chain(&self.listed)
    }

    pub fn breadth(&self) -> usize {
        self.written.iter().map(Condition::breadth).product()
    }

    pub fn read(&mut self, reader: &mut Reader<'_>, rel: Rel) {
        let usable: &Usable = reader.usable;
        let most: usize = BROADEST.min(usable.trained.model().breadth());
        let open: OpenRelation = OpenRelation::new(usable.layout.relation);
        let mut hash_levels: SmallVec<[[Rel; 2]; 2]> = SmallVec::new();
        for (at, bound) in open.bounds().into_iter().enumerate() {
            if let Some(level) = bound
                .hash_bound()
                .and_then(|own| self.hashed.add(reader, rel, &own))
            {
                hash_levels.push(level);
                continue;
            }
            // No row makes a constraint false, though some may make it NULL.
            let not_false = |own: Condition| Condition::IsTrue(Box::new(own.negated())).negated();
            match reader.read(bound).map(not_false) {
                Ok(own) if own.breadth().saturating_mul(self.breadth()) <= most => {
                    self.written.push(own)
                }
                // The planner seldom leaves a child out by such a constraint, so their sum is right without it.
                _ if !usable.layout.class.is_partition => {}
                _ => match admitted(usable, &open, at, bound) {
                    Some((column, set)) => self.listed.push(reader.constants.listing(column, set)),
                    None => self.ceded |= columns_reading(usable, &bound.columns_of(1)),
                },
            }
        }
        if hash_levels.iter().any(|[parent, _]| parent.is_pruned()) {
            let shares = hash_levels
                .iter()
                .map(|[parent, own]| own.live_tuples() / parent.live_tuples());
            self.hashed.of_live = Some(shares.product());
        }
    }

    /// A part in which training saw no rows is taken to be like the whole, but for its key.
    pub fn weigh(&mut self, usable: &Usable, placed: &Placed) {
        if self.conditions().next().is_none() {
            return;
        }
        let alternatives: Alternatives = Alternatives::of(self.conditions(), placed.get());
        let query: Query = usable.query(&alternatives);
        let rows: f64 = usable.trained.model().estimate(&query);
        if rows >= 1.0 {
            (self.rows, self.hull_rows, self.hull) = (rows, rows, alternatives.hull());
            if !query.alternatives.is_empty() {
                self.hull_rows = usable
                    .trained
                    .model()
                    .estimate(&Query::conjunction(query.filters));
            }
        } else {
            self.ceded = self
                .conditions()
                .fold(self.ceded | self.hashed.columns, |all, own| {
                    all | own.columns()
                });
            self.unmet = std::mem::take(&mut self.written);
            self.listed.clear();
        }
    }

    /// Whether training saw no rows here.
    pub fn is_new(&self) -> bool {
        !self.unmet.is_empty()
    }

    /// Whether every row of a new part passes the condition.
    pub fn imply(&self, condition: &Condition, placed: &Placed) -> bool {
        let fails: Condition = Condition::IsTrue(Box::new(condition.clone())).negated();
        condition.columns().count_ones() == 1
            && Alternatives::of(self.unmet.iter().chain([&fails]), placed.get())
                .terms()
                .is_empty()
    }

    /// The part's rows now, if the model can tell.
    pub fn tuples(&self, usable: &Usable) -> Option<f64> {
        let is_told: bool = self.conditions().next().is_some() || self.hashed.columns != 0;
        (is_told && self.ceded == 0).then(|| self.rows_now(usable) * self.hashed.of_all)
    }

    fn rows_now(&self, usable: &Usable) -> f64 {
        self.rows / usable.trained.model().summary().rows() as f64 * usable.change.rows
    }

    pub fn set_tuples(&mut self, usable: &Usable, tuples: f64) {
        if let Some(of_live) = self.hashed.of_live {
            self.hashed.density = self.rows_now(usable) * of_live / tuples.max(1.0);
        }
    }

    /// The share of the part's trained rows that pass a query, of which the bounds are a part.
    pub fn share(&self, usable: &Usable, query: &Query) -> f64 {
        self.share_among(usable, query, self.rows)
    }

    fn share_among(&self, usable: &Usable, query: &Query, rows: f64) -> f64 {
        let Hashed {
            columns, density, ..
        } = self.hashed;
        let is_keyed = |term: &Vec<Filter>| term.iter().any(|own| columns >> own.column & 1 == 1);
        let density: f64 = if columns != 0 && query.terms().iter().any(is_keyed) {
            density
        } else {
            1.0
        };
        (usable.trained.model().estimate(query) / rows * density).min(1.0)
    }

    /// The same for a conjunction that does not yet have the bounds.
    pub fn share_of_sets<'a>(
        &self,
        usable: &Usable,
        sets: impl Iterator<Item = &'a (usize, ValueSet)>,
    ) -> f64 {
        let filter = |column: usize, set: &ValueSet| Filter {
            column,
            selection: self.select(usable, column, set),
        };
        let mut filters: Vec<Filter> = sets.map(|(column, set)| filter(*column, set)).collect();
        for (column, bound) in &self.hull {
            if filters.iter().all(|own| own.column != *column) {
                filters.push(filter(*column, bound));
            }
        }
        self.share_among(usable, &Query::conjunction(filters), self.hull_rows)
    }

    /// The share of one column's trained values within its own bound that are in a set, by its counts.
    pub fn share_of_column(
        &self,
        usable: &Usable,
        column: usize,
        set: &ValueSet,
    ) -> (f64, Selection) {
        let counts = &usable.trained.model().summary().marginals()[column];
        let all: f64 = set_of(&self.hull, column).map_or(counts.rows() as f64, |bound| {
            counts.selected(&usable.select(column, bound))
        });
        let selection: Selection = self.select(usable, column, set);
        (counts.selected(&selection) / all, selection)
    }

    fn select(&self, usable: &Usable, column: usize, set: &ValueSet) -> Selection {
        match set_of(&self.hull, column) {
            Some(bound) => usable.select(column, &set.intersection(bound)),
            None => usable.select(column, set),
        }
    }
}

impl Hashed {
    /// Gives the bound's parent and its partition that holds `rel`, if the query reads through them.
    fn add(&mut self, reader: &Reader<'_>, rel: Rel, bound: &HashBound) -> Option<[Rel; 2]> {
        let Reader { root, usable, .. } = reader;
        let is = |rel: Rel, relation| root.entry(rel).is_some_and(|own| own.relation == relation);
        let above = |&own: &Rel| {
            root.parent_of(own)
                .filter(|_| !is(own, usable.trained.relation))
        };
        let level = std::iter::successors(Some(rel), above)
            .find_map(|own| Some([above(&own).filter(|&parent| is(parent, bound.parent))?, own]))?;
        let mut columns = bound.key.iter().map(|&number| usable.layout.column(number));
        self.columns |= columns.try_fold(0, |all, column| Some(all | 1u64 << column?))?;
        self.of_all /= f64::from(bound.modulus);
        Some(level)
    }
}

fn columns_reading(usable: &Usable, numbers: &[i16]) -> u64 {
    let slots = usable.layout.slots.iter().enumerate();
    let reading =
        slots.filter(|(_, slot)| slot.reads.iter().any(|number| numbers.contains(number)));
    reading.fold(0, |all, (column, _)| all | 1 << column)
}

/// Tries the partition's bound number `at` on every value of its one column, if the model keeps them all.
fn admitted(
    usable: &Usable,
    open: &OpenRelation,
    at: usize,
    bound: Expr,
) -> Option<(usize, ValueSet)> {
    let Usable {
        trained, layout, ..
    } = usable;
    let [number] = bound.columns_of(1)[..] else {
        return None;
    };
    let column: usize = layout.column(number)?;
    if let Some(known) = layout.admitted.borrow().iter().find(|own| own.0 == at) {
        return Some((column, known.1.clone()?));
    }
    (session::may_load() && trained.model().summary().marginals()[column].is_exact())
        .then_some(())?;
    let values = trained.values(column).ok()?;
    let with_null =
        std::iter::once(None).chain((0..values.len()).map(|index| Some(values.get(index))));
    // A key's expression can run the owner's functions.
    let tried = || {
        session::restricted(layout.class.owner, &[], || {
            open.admits(bound, number, with_null)
        })
    };
    let set: Option<ValueSet> = session::attempt(tried).ok().map(|admits| {
        let set: ValueSet = ValueSet::any_of(
            (0..values.len())
                .filter(|&own| admits[own + 1])
                .map(Point::value),
        );
        if admits[0] {
            set.union(&ValueSet::null())
        } else {
            set
        }
    });
    layout.admitted.borrow_mut().push((at, set.clone()));
    Some((column, set?))
}
