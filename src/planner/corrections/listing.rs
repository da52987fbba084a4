//! Listing the estimates in a query level's finished paths, so that `watch` can compare them with an execution.
//!
//! A plan node does not say which path it came from, but it has that path's rows. So each listed path's rows are made
//! unique, in bits far below a whole row. By then no cost within the level depends on them.

use smallvec::SmallVec;

use super::fingerprint::{self, Fingerprints};
use crate::pg::optimizer::root::TupleFraction;
use crate::pg::optimizer::{
    IndexPath, Path, Rel, RestrictInfo, Root, UpperRel, UpperStage, subquery,
};
use crate::planner::overrides::{self, Estimate, ListedPath, Quantity, TableSet};

/// Further estimates of a statement are not listed, as with very many partitions.
const MAX_LISTED: usize = 1024;

struct Lister<'p> {
    root: Root<'p>,
    fingerprints: Fingerprints,
    listed: Vec<ListedPath>,
}

#[derive(Clone, Copy)]
struct Visit<'h> {
    path: Path<'h>,
    /// How much of the path is expected to be read, or `None` if the paths above it read all of it.
    wanted: Option<TupleFraction>,
}

/// Adds the estimates in the final relation's paths to the planning's report.
pub fn list_estimates(last: UpperRel) {
    let root = last.root;
    let mut lister = Lister {
        root,
        fingerprints: Fingerprints::default(),
        listed: Vec::new(),
    };
    overrides::report(root, |report| {
        lister.listed = std::mem::take(&mut report.listed)
    });
    let (mut pending, wanted) = (Vec::new(), root.tuple_fraction());
    for path in last.paths().complete().chain(last.paths().partial()) {
        if root.parent().is_some() && root.has_set_op_window_or_srf() {
            let fingerprint = fingerprint::of_stage(root, UpperStage::Other);
            lister.add(path, [rows_estimate(fingerprint, path.rows())]);
        }
        pending.push(Visit { path, wanted });
    }
    while let Some(visit) = pending.pop().filter(|_| lister.listed.len() < MAX_LISTED) {
        let rel = visit.path.rel(root);
        let wanted = match visit.wanted {
            Some(wanted) if !rel.is_upper() => Some(wanted.fraction_of(rel.rows())),
            _ => None,
        };
        let estimates = lister.estimates(visit.path, wanted);
        lister.add(visit.path, estimates);
        pending.extend(visit.inputs(wanted));
    }
    overrides::report(root, |report| report.listed = lister.listed);
}

fn rows_estimate(fingerprint: u32, rows: f64) -> Estimate {
    Estimate {
        fingerprint,
        quantity: Quantity::Rows,
        is_at_limit: false,
        rows: rows as f32,
        tables: TableSet::default(),
    }
}

impl<'h> Visit<'h> {
    /// An input stops early too, unless all of it is read before the first row, or it is the inner side of a join.
    fn inputs(self, fraction: Option<f64>) -> impl Iterator<Item = Self> {
        let (parent, wanted) = (
            self.path,
            fraction.map(TupleFraction::Fraction).or(self.wanted),
        );
        parent.subpaths().into_iter().map(move |path| {
            let is_pipelined = match parent.join_inputs() {
                Some(_) => parent.pipelined_outer().is_some_and(|it| it.outer == path),
                None => !parent.reads_all_input_first(),
            };
            let wanted = match parent.is_min_max() {
                true => Some(TupleFraction::Rows(1.0)),
                false => wanted.filter(|_| is_pipelined),
            };
            Self { path, wanted }
        })
    }
}

impl Lister<'_> {
    /// Lists a path's estimates, unless it has been listed as the input of another path.
    fn add(&mut self, path: Path, estimates: impl IntoIterator<Item = Estimate>) {
        let mut estimates = estimates.into_iter().peekable();
        if estimates.peek().is_none() || path.rows() == 0.0 {
            return;
        }
        if self.listed.iter().all(|listed| listed.rows != path.rows()) {
            path.nudge_rows(self.listed.len() as u64 + 1);
        }
        for estimate in estimates {
            let listed = ListedPath {
                rows: path.rows(),
                estimate,
            };
            let is_same = |known: &ListedPath| {
                known.rows == listed.rows && known.estimate.fingerprint == estimate.fingerprint
            };
            if !self.listed.iter().any(is_same) {
                self.listed.push(listed);
            }
        }
    }

    /// Returns the estimates that an execution of a path would test. `wanted` is the fraction of it that is to be read.
    fn estimates(&mut self, top: Path, wanted: Option<f64>) -> SmallVec<[Estimate; 3]> {
        let (root, path) = (self.root, top.below_projections());
        let (rel, mut estimates) = (path.rel(root), SmallVec::new());
        // The rows of a probe depend on the outer side, and show in those of the join.
        let has_own_rows = path
            .param_info()
            .is_none_or(|info| info.clauses().next().is_none());
        if let Some(stage) = path.grouping_stage(root) {
            estimates.push(rows_estimate(
                fingerprint::of_stage(root, stage),
                path.rows(),
            ));
        } else if path.join_inputs().is_some() && !path.is_parameterised() && rel.is_base_or_join()
        {
            let rtis = root.base_rels_of(rel);
            let tables = rtis.iter().filter_map(|&rti| root.table(root.rel(rti)?));
            estimates.push(Estimate {
                tables: tables.map(|table| table.relation).collect(),
                ..rows_estimate(self.fingerprints.of_join(root, rtis), rel.rows())
            });
            estimates.extend(self.pairs_found(path));
        } else if path.is_scan() && root.rel(rel.rti()).is_some() {
            // Without clauses of its own, a subquery's scan only repeats the rows of its query level.
            if has_own_rows && !(subquery::is_subquery(root, rel) && rel.clauses().len() == 0) {
                estimates.push(Estimate {
                    is_at_limit: root.table(rel).is_some() && rel.rows() >= rel.tuples(),
                    ..rows_estimate(self.fingerprints.of_base_rel(root, rel), rel.rows())
                });
            }
            estimates.extend(self.rows_read(rel, path, wanted));
        }
        estimates
    }

    /// Returns the estimate of the pairs that a hash or merge join finds, if other clauses then filter them.
    fn pairs_found(&mut self, path: Path) -> Option<Estimate> {
        let (root, selectivity) = (
            self.root,
            RestrictInfo::equalities_selectivity(path.clauses_if_filtering_pairs()?),
        );
        let sides = path.join_inputs()?.map(|input| input.rel(root));
        let fingerprint = self.fingerprints.of_pairs(root, sides);
        let factor = overrides::take_correction(root, fingerprint).unwrap_or(1.0);
        let pairs = sides[0].rows() * sides[1].rows() * (selectivity * factor).min(1.0);
        Some(Estimate {
            quantity: Quantity::RowsRead,
            ..rows_estimate(fingerprint, pairs.max(path.rel(root).rows()))
        })
    }

    /// Returns the estimates of the rows that a table's scan reads before it filters them.
    fn rows_read(
        &mut self,
        rel: Rel,
        path: Path,
        wanted: Option<f64>,
    ) -> impl Iterator<Item = Estimate> + use<> {
        let (root, all) = (self.root, &mut self.fingerprints);
        let read = |fingerprint, rows: f64| Estimate {
            quantity: Quantity::RowsRead,
            is_at_limit: rows >= rel.tuples(),
            ..rows_estimate(fingerprint, rows)
        };
        let (mut indexes, selectivity) = IndexPath::all_of(path).unwrap_or((Vec::new(), 1.0));
        let can_stop = (path.is_seq_scan() || !indexes.is_empty()) && !path.is_parameterised();
        let (rows, is_combined) = (selectivity * rel.tuples(), indexes.len() > 1);
        // Where a bitmap combines indexes, the rows that fail their recheck are put down to the lossy ones.
        indexes.retain(|index| {
            index.clauses().next().is_some() && (!is_combined || index.may_be_lossy())
        });
        let by_index = indexes
            .into_iter()
            .map(|index| read(all.of_index_scan(root, rel, index), rows));
        let by_index: Vec<_> = by_index.collect();
        let until_stop = wanted
            .filter(|&wanted| wanted < 1.0 && can_stop)
            .map(|wanted| {
                let fingerprint = all.of_early_stop(root, rel, path);
                let factor = overrides::take_correction(root, fingerprint).unwrap_or(1.0);
                read(fingerprint, rows * (wanted * factor).min(1.0))
            });
        by_index.into_iter().chain(until_stop)
    }
}
