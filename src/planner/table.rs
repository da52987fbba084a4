//! One table of a query that has a model, on its way from being found to being estimated.

use crate::estimate::fallback::Fallback;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::estimate::serving::ServingModel;
use crate::pg::optimizer::{Rel, RestrictInfo, Root};

pub struct Table<'p> {
    pub rel: Rel<'p>,

    stage: Stage<'p>,
}

enum Stage<'p> {
    Found(ServingModel),
    Read(Box<Scan<'p>>),
    Estimated(ScanEstimate<'p>),
    Refused(Fallback),
}

impl<'p> Table<'p> {
    pub fn new(rel: Rel<'p>, found: Result<ServingModel, Fallback>) -> Self {
        Self {
            rel,

            stage: found.map_or_else(Stage::Refused, Stage::Found),
        }
    }

    /// Reads the clauses ahead of PostgreSQL's own estimate. `None` if that was tried before, or if
    /// one of them has a value that only PostgreSQL may be the first to work out.
    pub fn read_early(&mut self, root: Root<'p>) -> Option<&Scan<'p>> {
        let Stage::Found(serving) = &self.stage else {
            return None;
        };
        self.stage = Scan::read(root, self.rel, self.rel.clauses(), serving.clone(), |_| {
            false
        })
        .map_or_else(Stage::Refused, Stage::Read);
        match &self.stage {
            Stage::Read(scan) if !scan.awaits_evaluation() => Some(scan),
            _ => None,
        }
    }

    /// Estimates it, once PostgreSQL has. `None` if its model must stand aside.
    pub fn estimate(&mut self, root: Root<'p>) -> Option<&ScanEstimate<'p>> {
        let rel = self.rel;
        // The planner can derive more clauses after it first looks at statistics.
        let is_final = |scan: &Scan| {
            !scan.awaits_evaluation()
                && scan
                    .clauses
                    .iter()
                    .map(|read| read.clause)
                    .eq(rel.clauses())
        };
        let scan = match std::mem::replace(&mut self.stage, Stage::Refused(Fallback::NotLoaded)) {
            Stage::Read(scan) if is_final(&scan) => Ok(scan),
            Stage::Read(scan) => read(root, rel, scan.serving),
            Stage::Found(serving) => read(root, rel, serving),
            done => {
                self.stage = done;
                return self.estimated();
            }
        };
        self.stage = scan.map_or_else(Stage::Refused, |scan| {
            Stage::Estimated(ScanEstimate::new(root, scan))
        });
        self.estimated()
    }

    /// Multiplies the rows that it was estimated at.
    pub fn scale(&mut self, factor: f64) {
        if let Stage::Estimated(estimate) = &mut self.stage {
            estimate.other_selectivity *= factor;
        }
    }

    pub fn estimated(&self) -> Option<&ScanEstimate<'p>> {
        if let Stage::Estimated(estimate) = &self.stage {
            Some(estimate)
        } else {
            None
        }
    }

    pub fn serving(&self) -> Result<&ServingModel, Fallback> {
        match &self.stage {
            Stage::Found(serving) => Ok(serving),
            Stage::Read(scan) | Stage::Estimated(ScanEstimate { scan, .. }) => Ok(&scan.serving),
            Stage::Refused(why) => Err(*why),
        }
    }
}

/// Evaluates only what PostgreSQL has. It estimates a parent's clauses on its children alone, and a
/// foreign table's only if the wrapper asks.
fn read<'p>(
    root: Root<'p>,
    rel: Rel<'p>,
    serving: ServingModel,
) -> Result<Box<Scan<'p>>, Fallback> {
    let is_estimated_child = |child: Rel| {
        child != rel
            && !child.is_dummy()
            && root.ancestors(child).any(|parent| parent == rel)
            && child
                .clauses()
                .all(|clause| clause.has_selectivity() || clause.is_redundant())
    };
    let has_estimated_child =
        root.table(rel).is_some_and(|table| table.is_parent) && root.rels().any(is_estimated_child);
    let is_estimated = |clause: RestrictInfo| clause.has_selectivity() || has_estimated_child;
    let scan = Scan::read(root, rel, rel.clauses(), serving, is_estimated)?;
    let may_ask_postgres = |clause: RestrictInfo| {
        is_estimated(clause) || clause.is_redundant() || clause.expression().is_immutable()
    };
    let is_harmless = scan.fallback_clauses().all(may_ask_postgres);
    if is_harmless {
        Ok(scan)
    } else {
        Err(Fallback::NotEstimated)
    }
}
