//! Fingerprints, which identify an estimate in every planning of its statement, whatever plan that leads to.

use std::hash::{BuildHasher, Hash};

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::pg::optimizer::{IndexPath, Path, Rel, Root, UpperStage};
use crate::planner::overrides;

/// Makes the fingerprints of one query level.
#[derive(Default)]
pub struct Fingerprints {
    by_rti: FxHashMap<u32, u32>,
}

fn hash(item: impl Hash) -> u32 {
    FxBuildHasher.hash_one(item) as u32
}

impl Fingerprints {
    /// Identifies the rows of a base relation. A partition or child has those of its table.
    pub fn of_base_rel(&mut self, root: Root, rel: Rel) -> u32 {
        let rel = root.topmost_table(rel).unwrap_or(rel);
        let compute = || {
            hash((
                overrides::query_level_number(root),
                rel.rti(),
                root.name(rel),
            ))
        };
        *self.by_rti.entry(rel.rti()).or_insert_with(compute)
    }

    /// Identifies the rows of a join by its base relations, in whatever order they are joined.
    pub fn of_join(&mut self, root: Root, rtis: impl IntoIterator<Item = u32>) -> u32 {
        let rels = rtis.into_iter().filter_map(|rti| root.rel(rti));
        // Without a second hash, different sets of a self-join's tables could have the same sum.
        rels.fold(0, |sum: u32, rel| {
            sum.wrapping_add(hash(self.of_base_rel(root, rel)).rotate_left(rel.rti()))
        })
    }

    /// Identifies the pairs of rows that the equalities between two sides find, before any other clause filters them.
    pub fn of_pairs(&mut self, root: Root, sides: [Rel; 2]) -> u32 {
        let mut sides = sides.map(|side| self.of_join(root, side.relids().iter()));
        sides.sort_unstable();
        hash(sides)
    }

    /// Identifies the rows that an index finds in a table, for the same outer relations.
    pub fn of_index_scan(&mut self, root: Root, rel: Rel, path: IndexPath) -> u32 {
        let outer = path
            .param_info()
            .map(|info| info.required_outer())
            .unwrap_or_default();
        let conditions = path.clauses().count();
        hash((
            self.of_base_rel(root, rel),
            path.scanned_index().definition(),
            conditions,
            self.of_join(root, outer.iter()),
        ))
    }

    /// Identifies how far a scan of a table, in one order, reads before the query level has enough rows.
    pub fn of_early_stop(&mut self, root: Root, rel: Rel, scan: Path) -> u32 {
        let index = IndexPath::of(scan).map(|path| path.scanned_index().definition());
        hash((self.of_base_rel(root, rel), scan.is_seq_scan(), index))
    }
}

/// Identifies the rows of a query level's GROUP BY or DISTINCT, or with [`UpperStage::Other`] those of its result.
pub fn of_stage(root: Root, stage: UpperStage) -> u32 {
    // A level's number shifts where the constants let the planner drop an earlier subquery.
    hash((
        overrides::query_level_number(root),
        root.output_names(),
        stage as u8,
    ))
}
