//! What we know of one level of a query, for as long as its plan's memory lasts.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::joins::Joins;
use super::scan::{Estimate, Scan};
use super::usable::Usable;
use crate::pg::join::Join;
use crate::pg::path::Parameterisation;
use crate::pg::rel::{Clause, Rel, Root};

const HIDDEN: &str = "row security, a security barrier or missing rights hide the table's values";

thread_local! {
    static LEVELS: RefCell<FxHashMap<Root, Rc<RefCell<Level>>>> = RefCell::default();
}

/// A relation's estimate.
pub struct Sized {
    pub scan: Box<Scan>,
    pub estimate: Estimate,
    /// PostgreSQL's selectivity for the clauses that were left out.
    pub rest: f64,
}

enum Stage {
    Found(Usable),
    Read(Box<Scan>),
    Sized(Sized),
    Refused(&'static str),
}

pub struct Table {
    pub rel: Rel,
    number: u32,
    stage: Stage,
}

impl Table {
    /// The planner frees a relation whose join it removes, so `rel` may not be read until this holds.
    /// It holds for every table once the level is sized.
    fn remains(&self, root: Root) -> bool {
        root.rel(self.number) == Some(self.rel)
    }

    fn read(&mut self, root: Root) {
        let usable: Usable = match &self.stage {
            Stage::Found(usable) => usable.clone(),
            // The planner can derive more clauses after it first looks at statistics.
            Stage::Read(scan) if !scan.clauses.iter().map(|own| own.0).eq(self.rel.clauses()) => {
                scan.usable.clone()
            }
            _ => return,
        };
        self.stage = Scan::new(root, self.rel, usable).map_or(Stage::Refused(HIDDEN), Stage::Read);
    }

    pub fn size(&mut self, root: Root) -> Option<&Sized> {
        self.read(root);
        self.stage = match std::mem::replace(&mut self.stage, Stage::Refused("planning failed")) {
            Stage::Read(scan) => {
                let estimate: Estimate = scan.estimate(scan.learned().map(|own| own.1));
                let rest: f64 = root.selectivity(scan.left_out(), None);
                Stage::Sized(Sized {
                    scan,
                    estimate,
                    rest,
                })
            }
            other => other,
        };
        self.sized()
    }

    pub fn sized(&self) -> Option<&Sized> {
        if let Stage::Sized(sized) = &self.stage {
            Some(sized)
        } else {
            None
        }
    }

    pub fn usable(&self) -> Option<&Usable> {
        match &self.stage {
            Stage::Found(usable) => Some(usable),
            Stage::Read(scan) => Some(&scan.usable),
            Stage::Sized(sized) => Some(&sized.scan.usable),
            Stage::Refused(_) => None,
        }
    }

    pub fn refusal(&self) -> Option<&'static str> {
        if let Stage::Refused(why) = self.stage {
            Some(why)
        } else {
            None
        }
    }
}

pub struct Level {
    pub root: Root,
    /// The relations that have a model, in the order of their numbers.
    tables: SmallVec<[Table; 1]>,
    /// The rows of each relation that we sized, before rounding, from the highest number down.
    rows: SmallVec<[(u32, f64); 4]>,
    /// The number of scans beneath each parent.
    leaves: FxHashMap<u32, u32>,
    /// Clauses whose selectivity PostgreSQL was told not to bother with.
    spared: SmallVec<[Clause; 24]>,
    last_spared: usize,
    corrected: Vec<(Rel, Parameterisation, Option<f64>)>,
    is_sized: bool,
    joins: Option<Option<Box<Joins>>>,
}

/// `None` if no table of the level has a model, or if we are already at work on it.
pub fn level<T>(root: Root, work: impl FnOnce(&mut Level) -> T) -> Option<T> {
    let level: Rc<RefCell<Level>> = LEVELS.with_borrow(|levels| levels.get(&root).cloned())?;
    level
        .try_borrow_mut()
        .ok()
        .map(|mut level| work(&mut level))
}

/// Gives whether the model is usable.
pub fn add(root: Root, rel: Rel, found: Result<Usable, &'static str>) -> bool {
    if !LEVELS.with_borrow(|levels| levels.contains_key(&root)) {
        root.on_release(|root| drop(LEVELS.try_with(|levels| levels.borrow_mut().remove(&root))));
        let level: Level = Level {
            root,
            tables: SmallVec::new(),
            rows: SmallVec::new(),
            leaves: FxHashMap::default(),
            spared: SmallVec::new(),
            last_spared: 0,
            corrected: Vec::new(),
            is_sized: false,
            joins: None,
        };
        LEVELS.with_borrow_mut(|levels| levels.insert(root, Rc::new(RefCell::new(level))));
    }
    let is_usable: bool = found.is_ok();
    level(root, |level| {
        let at: usize = level
            .tables
            .partition_point(|table| table.number < rel.number());
        let table: Table = Table {
            rel,
            number: rel.number(),
            stage: found.map_or_else(Stage::Refused, Stage::Found),
        };
        // Some versions start over when they remove a join.
        match level
            .tables
            .get_mut(at)
            .filter(|own| own.number == table.number)
        {
            Some(own) => *own = table,
            None => level.tables.insert(at, table),
        }
    });
    is_usable
}

impl Level {
    fn position(&self, rel: Rel) -> Option<usize> {
        self.tables
            .binary_search_by_key(&rel.number(), |table| table.number)
            .ok()
            .filter(|&at| self.tables[at].rel == rel)
    }

    pub fn table(&self, rel: Rel) -> Option<&Table> {
        self.position(rel).map(|at| &self.tables[at])
    }

    /// A relation's rows before rounding, be they ours or PostgreSQL's.
    pub fn rows(&self, rel: Rel) -> f64 {
        let joined = || self.joins.as_ref()?.as_ref()?.rows(rel);
        if rel.is_dummy() {
            0.0
        } else {
            let found = self.rows.binary_search_by(|own| rel.number().cmp(&own.0));
            found
                .ok()
                .map(|at| self.rows[at].1)
                .or_else(joined)
                .unwrap_or(rel.rows())
        }
    }

    pub fn joins(&self) -> Option<&Joins> {
        self.joins.as_ref()?.as_deref()
    }

    /// PostgreSQL's selectivities for the learned clauses would only be thrown away, and looking
    /// them up takes about as long as our whole estimate. Gives whether the lookup that is under
    /// way is for one of them too.
    pub(super) fn spare_postgres(&mut self, is_meant: impl Fn(Rel) -> bool) -> bool {
        // Relations are mostly sized in order, so the search is short.
        let mut places =
            (self.last_spared..self.tables.len()).chain(0..self.last_spared.min(self.tables.len()));
        let Some(at) = (!self.is_sized)
            .then(|| {
                places
                    .find(|&at| self.tables[at].remains(self.root) && is_meant(self.tables[at].rel))
            })
            .flatten()
        else {
            return false;
        };
        self.last_spared = at;
        let table: &mut Table = &mut self.tables[at];
        // A relation has no rows until its size has been estimated, and a foreign table's costs
        // are worked out along with its size.
        let is_plain: bool = self
            .root
            .entry(table.rel)
            .is_some_and(|entry| !entry.is_foreign && !entry.is_parent);
        if !is_plain || table.rel.rows() != 0.0 || !matches!(table.stage, Stage::Found(_)) {
            return false;
        }
        table.read(self.root);
        let Stage::Read(scan) = &table.stage else {
            return false;
        };
        scan.learned()
            .for_each(|(clause, _)| clause.remember_selectivity(Some(1.0)));
        self.spared.extend(scan.learned().map(|own| own.0));
        // An OR's arms and join clauses keep selectivities of their own, which are used later.
        !table.rel.has_join_clauses()
            && scan
                .clauses
                .iter()
                .all(|own| own.1.is_ok() && !own.0.is_or())
    }

    /// Sizes every relation at once, since the cost of a parameterised path depends on others'.
    pub(super) fn size_all(&mut self) {
        if std::mem::replace(&mut self.is_sized, true) {
            return;
        }
        let root: Root = self.root;
        self.tables.retain(|table| table.remains(root));
        self.spared
            .drain(..)
            .for_each(|clause| clause.remember_selectivity(None));
        // For each parent: its children's rows, and whether any are ours.
        let mut sums: FxHashMap<u32, (f64, bool)> = FxHashMap::default();
        for rel in root.rels().rev().filter(|rel| !rel.is_dummy()) {
            let rows: Option<f64> = match (sums.get(&rel.number()), self.position(rel)) {
                (Some(&(sum, is_ours)), _) => is_ours.then_some(sum),
                (None, Some(at)) => self.tables[at]
                    .size(root)
                    .map(|own| own.scan.tuples * own.estimate.share * own.rest),
                (None, None) => None,
            };
            if let Some(rows) = rows {
                rel.set_rows(rows);
                self.rows.push((rel.number(), rows));
            }
            if let Some(parent) = root.parent_of(rel) {
                let sum: &mut (f64, bool) = sums.entry(parent.number()).or_default();
                *sum = (sum.0 + rows.unwrap_or(rel.rows()), sum.1 || rows.is_some());
                let leaves: u32 = self.leaves.get(&rel.number()).copied().unwrap_or(1);
                *self.leaves.entry(parent.number()).or_default() += leaves;
            }
        }
    }

    fn with_joins<T>(&mut self, work: impl FnOnce(&mut Joins) -> T) -> Option<T> {
        self.size_all();
        self.joins
            .get_or_insert_with(|| Joins::new(self.root, &mut self.tables).map(Box::new))
            .as_deref_mut()
            .map(work)
    }

    /// Sets the rows that the relation gives for each row of some others. If the join is learned,
    /// gives how many times PostgreSQL's figure that is.
    pub(super) fn correct_parameterisation(
        &mut self,
        rel: Rel,
        own: Parameterisation,
    ) -> Option<f64> {
        // Each index asks again. Only a table's latest are kept, since its paths are built together.
        self.corrected.retain(|known| known.0 == rel);
        if let Some(known) = self.corrected.iter().find(|known| known.1 == own) {
            return known.2;
        }
        let root: Root = self.root;
        let selectivity: f64 = root.selectivity(own.clauses(), Some(rel));
        let learned = self
            .with_joins(|joins| joins.parameterised(root, rel, own))
            .flatten();
        own.set_rows(self.rows(rel) * learned.map_or(selectivity, |own| own.filtered).min(1.0));
        let factor: Option<f64> = learned
            .map(|own| own.unfiltered / selectivity)
            .filter(|factor| factor.is_finite());
        self.corrected.push((rel, own, factor));
        factor
    }

    pub(super) fn correct_paths(&mut self, rel: Rel) {
        self.size_all();
        // A parent's paths add up their children's rows by themselves.
        if self.table(rel).is_some_and(|table| table.sized().is_some())
            && self.root.entry(rel).is_some_and(|own| !own.is_parent)
        {
            rel.parameterisations()
                .for_each(|own| _ = self.correct_parameterisation(rel, own));
            rel.update_paths();
            self.share_out(rel);
        }
    }

    /// Gives a child's paths its rows unrounded, or a hundred children would add up to a hundred rows.
    fn share_out(&self, rel: Rel) {
        let parents =
            std::iter::successors(self.root.parent_of(rel), |&own| self.root.parent_of(own));
        if let Some(top) = parents
            .take_while(|&own| self.root.entry(own).is_some())
            .last()
        {
            // Together they still have the one row that the planner requires.
            let [own, all] = [rel, top].map(|own| self.rows(own));
            let leaves: f64 = self
                .leaves
                .get(&top.number())
                .map_or(1.0, |&leaves| leaves.into());
            rel.set_path_rows(if all > 0.0 {
                own / all.min(1.0)
            } else {
                1.0 / leaves
            });
        }
    }

    pub(super) fn correct_join(&mut self, join: Join) {
        if !join.result.is_top() {
            return;
        }
        let Some(rows) = self.with_joins(|joins| joins.size(join)).flatten() else {
            return;
        };
        let before: f64 = join.result.rows();
        join.result.set_rows(rows);
        if join.result.rows() != before {
            // PostgreSQL found these with the selectivity that it had for the whole join.
            let factor: f64 = join.result.rows() / before;
            join.result
                .parameterisations()
                .for_each(|own| own.set_rows((own.rows() * factor).min(rows)));
            join.result.update_paths();
        }
    }
}
