//! A table of the query that has a model, on its way from being found to being estimated.

use crate::estimate::budget::Budget;
use crate::estimate::fallback::Fallback;
use crate::estimate::joins::correlated;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::estimate::serving::ServingModel;
use crate::pg::optimizer::{Rel, RestrictInfo, Root};

pub struct Table<'p> {
    pub rel: Rel<'p>,
    stage: Stage<'p>,
}

enum Stage<'p> {
    /// The model has been found.
    Found(ServingModel),
    /// The clauses have been read, ahead of PostgreSQL's own estimate. A table may skip this stage.
    Read(Box<Scan<'p>>),
    Estimated(ScanEstimate<'p>),
    /// The table keeps PostgreSQL's estimate.
    Refused(Fallback),
}

impl<'p> Table<'p> {
    pub fn new(rel: Rel<'p>, model: Result<ServingModel, Fallback>) -> Self {
        let stage = model.map_or_else(Stage::Refused, Stage::Found);
        Self { rel, stage }
    }

    /// Reads the clauses before PostgreSQL has estimated them. Returns `None` on a second call, and if a clause has a
    /// value, such as a stable function's, that PostgreSQL must be the first to evaluate, or a costly step is put off.
    pub fn read_early(&mut self, root: Root<'p>) -> Option<&Scan<'p>> {
        let (rel, Stage::Found(serving)) = (self.rel, &self.stage) else {
            return None;
        };
        // Whether a changed table is worth sampling depends on the other tables' sizes.
        if serving.sampling_target(rel).has_changed() && rel.has_indexes() {
            return None;
        }
        let budget = Budget::before_sizing(root);
        let scan = Scan::read(root, rel, rel.clauses(), serving.clone(), budget, |_| false);
        self.stage = scan.map_or_else(Stage::Refused, Stage::Read);
        match &self.stage {
            Stage::Read(scan) if !scan.awaits_postgres() => Some(scan),
            _ => None,
        }
    }

    /// Returns the table's estimate, which the first call makes, or `None` if the model cannot serve this query.
    /// PostgreSQL must have sized the table already.
    pub fn estimate(&mut self, root: Root<'p>) -> Option<&ScanEstimate<'p>> {
        let rel = self.rel;
        // The planner can derive more clauses after an early reading.
        let is_complete = |scan: &Scan| {
            let clauses = scan.clauses.iter().map(|read| read.clause);
            !scan.awaits_postgres() && clauses.eq(rel.clauses())
        };
        let estimated =
            |scan| Stage::Estimated(correlated::refine(root, ScanEstimate::new(root, scan)));
        let read =
            |serving| read_clauses(root, rel, serving).map_or_else(Stage::Refused, estimated);
        let placeholder = Stage::Refused(Fallback::NotLoaded);
        self.stage = match std::mem::replace(&mut self.stage, placeholder) {
            Stage::Found(serving) => read(serving),
            Stage::Read(scan) if is_complete(&scan) => estimated(scan),
            Stage::Read(scan) => read(scan.serving),
            finished => finished,
        };
        self.estimated()
    }

    /// Returns the table's estimate if it has already been made.
    pub fn estimated(&self) -> Option<&ScanEstimate<'p>> {
        match &self.stage {
            Stage::Estimated(estimate) => Some(estimate),
            _ => None,
        }
    }

    /// Multiplies the table's estimated rows by a correction.
    pub fn scale(&mut self, factor: f64) {
        if let Stage::Estimated(estimate) = &mut self.stage {
            estimate.other_selectivity *= factor;
        }
    }

    /// Replaces the selectivity of the table's learned clauses with the one that gives these rows.
    pub fn set_rows(&mut self, rows: f64) {
        if let Stage::Estimated(estimate) = &mut self.stage {
            let selectivity = rows / (estimate.scan.tuples * estimate.other_selectivity);
            if selectivity.is_finite() && estimate.scan.conditions().next().is_some() {
                estimate.learned.selectivity = selectivity.min(1.0);
            }
        }
    }

    /// Returns the model that serves the table, or the reason why none does.
    pub fn serving(&self) -> Result<&ServingModel, Fallback> {
        match &self.stage {
            Stage::Found(serving) => Ok(serving),
            Stage::Read(scan) | Stage::Estimated(ScanEstimate { scan, .. }) => Ok(&scan.serving),
            Stage::Refused(reason) => Err(*reason),
        }
    }
}

/// Reads a table's clauses without running any stable function that PostgreSQL has not run. PostgreSQL estimates a
/// parent's clauses only on its children, and a foreign table's only if the foreign-data wrapper asks.
fn read_clauses<'p>(
    root: Root<'p>,
    rel: Rel<'p>,
    serving: ServingModel,
) -> Result<Box<Scan<'p>>, Fallback> {
    let is_estimated_or_redundant =
        |clause: RestrictInfo| clause.has_selectivity() || clause.is_redundant();
    let is_estimated_child = |child: Rel| {
        child != rel
            && !child.is_dummy()
            && root.ancestors(child).any(|parent| parent == rel)
            && child.clauses().all(is_estimated_or_redundant)
    };
    let has_estimated_child = root.is_parent_table(rel) && root.rels().any(is_estimated_child);
    let is_estimated = |clause: RestrictInfo| clause.has_selectivity() || has_estimated_child;
    let scan = Scan::read(
        root,
        rel,
        rel.clauses(),
        serving,
        Budget::new(root),
        is_estimated,
    )?;
    // We will ask PostgreSQL for the selectivity of each clause that is not learned, which evaluates it too.
    let may_ask_postgres = |clause: RestrictInfo| {
        has_estimated_child
            || is_estimated_or_redundant(clause)
            || clause.expression().is_immutable()
    };
    if !scan.fallback_clauses().all(may_ask_postgres) {
        return Err(Fallback::NotEstimated);
    }
    Ok(scan)
}
