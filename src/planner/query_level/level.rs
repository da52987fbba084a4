//! What we know of one query level, for as long as the planner's memory lasts.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::estimate::joins::JoinEstimates;
use crate::estimate::joins::self_joins::Dependences;
use crate::estimate::paths::ordered_scan::ScanOrder;
use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::join_paths::SavedPaths;
use crate::pg::optimizer::{Rel, Relids, RestrictInfo, Root, UpperStage};
use crate::planner::corrections::Corrections;
use crate::planner::hints::RowHints;
use crate::planner::table::Table;

/// A query or subquery in which some table has a model, or that reads such a subquery, or that has corrections.
pub struct QueryLevel<'p> {
    pub root: Root<'p>,
    /// The tables that have a model, by ascending range table index.
    pub tables: SmallVec<[Table<'p>; 1]>,
    pub skipped: SkippedEstimates<'p>,
    /// Whether `set_base_rel_sizes` has run.
    pub is_sized: bool,
    /// Whether the first relation's parameterised paths were costed by rows that we have since replaced.
    pub are_costs_outdated: bool,
    /// The base relations whose rows we replaced, by descending range table index.
    pub sizes: SmallVec<[BaseRelSize; 4]>,
    /// The estimator of joins, which is built at the first join or parameterised scan.
    pub joins: Option<Box<JoinEstimates<'p>>>,
    pub self_join_dependences: Dependences,
    pub hints: RowHints,
    pub corrections: Corrections,
    /// Each join's paths after its latest pair of inputs, from which they can be built again.
    pub saved_paths: FxHashMap<Relids, SavedPaths<'p>>,
    /// Whether some child table's paths have unrounded rows.
    pub has_fractional_paths: bool,
    /// The startup fractions computed so far, since many paths share one.
    pub startup_fractions: Vec<(StartupKey, f64)>,
    /// The rows of the join of all the level's relations, once that is planned.
    pub joined_rows: Option<f64>,
    /// The rank at which the level's window stops each partition.
    pub max_window_rank: Option<f64>,
    /// The `n_distinct` of each output column that a parent level has asked about.
    pub n_distinct_by_output: Vec<(Expr<'p>, f64)>,
    /// The clauses on subqueries that a model estimated, for `monom_explain`.
    pub learned_above_subqueries: Vec<RestrictInfo<'p>>,
    /// The upper stages whose rows we replaced, for `monom_explain`.
    pub learned_stages: Vec<UpperStage>,
}

/// The clauses and tables that [`crate::planner::skipping`] has told PostgreSQL not to estimate.
#[derive(Default)]
pub struct SkippedEstimates<'p> {
    pub clauses: SmallVec<[RestrictInfo<'p>; 24]>,
    pub rels: SmallVec<[Rel<'p>; 2]>,
    /// The index in [`QueryLevel::tables`] of the table that PostgreSQL last asked about.
    pub last_table: usize,
}

impl SkippedEstimates<'_> {
    /// Removes the dummy selectivities, so that PostgreSQL computes real ones if it needs them.
    pub fn clear_selectivities(&mut self) {
        for clause in self.clauses.drain(..) {
            clause.set_norm_selec(None);
        }
    }
}

/// The rows that we gave a base relation, before rounding.
#[derive(Clone, Copy)]
pub struct BaseRelSize {
    pub rti: u32,
    pub rows: f64,
    /// The number of scans that produce the rows: one, unless the relation is a parent.
    pub scans: u32,
}

/// Identifies an ordered scan of a table, and the rows that it looks for.
#[derive(Clone, Copy, PartialEq)]
pub struct StartupKey {
    pub rti: u32,
    pub order: ScanOrder,
    /// For a scan that looks for the table's own matches: the columns whose conditions its index enforces. `None` for
    /// one that looks for the rows of the level's whole join.
    pub enforced: Option<u64>,
}

impl<'p> QueryLevel<'p> {
    pub(super) fn new(root: Root<'p>) -> Self {
        Self {
            root,
            tables: SmallVec::new(),
            skipped: SkippedEstimates::default(),
            is_sized: false,
            are_costs_outdated: false,
            sizes: SmallVec::new(),
            joins: None,
            self_join_dependences: Dependences::default(),
            hints: RowHints::default(),
            corrections: Corrections::new(root),
            saved_paths: FxHashMap::default(),
            has_fractional_paths: false,
            startup_fractions: Vec::new(),
            joined_rows: None,
            max_window_rank: None,
            n_distinct_by_output: Vec::new(),
            learned_above_subqueries: Vec::new(),
            learned_stages: Vec::new(),
        }
    }

    fn search(&self, rti: u32) -> Result<usize, usize> {
        self.tables
            .binary_search_by_key(&rti, |table| table.rel.rti())
    }

    pub(super) fn insert(&mut self, table: Table<'p>) {
        match self.search(table.rel.rti()) {
            // Some versions of PostgreSQL build their relations again after removing a join.
            Ok(index) => self.tables[index] = table,
            Err(index) => self.tables.insert(index, table),
        }
    }

    pub fn table_index(&self, rel: Rel) -> Option<usize> {
        let index = self.search(rel.rti()).ok()?;
        (self.tables[index].rel == rel).then_some(index)
    }

    pub fn table(&self, rel: Rel) -> Option<&Table<'p>> {
        self.table_index(rel).map(|index| &self.tables[index])
    }

    pub fn table_mut(&mut self, rel: Rel) -> Option<&mut Table<'p>> {
        self.table_index(rel).map(|index| &mut self.tables[index])
    }

    /// Returns a table's estimate if it has already been made.
    pub fn estimated(&self, rel: Rel) -> Option<&ScanEstimate<'p>> {
        self.table(rel)?.estimated()
    }

    /// Returns the size that we gave a base relation, or `None` if it has PostgreSQL's.
    pub fn size(&self, rel: Rel) -> Option<BaseRelSize> {
        let index = self.sizes.binary_search_by(|size| rel.rti().cmp(&size.rti));
        Some(self.sizes[index.ok()?])
    }

    /// Returns the rows of a base relation or a join: ours before rounding, or else PostgreSQL's.
    pub fn rows(&self, rel: Rel) -> f64 {
        if rel.is_dummy() {
            return 0.0;
        }
        let rows = self.size(rel).map(|size| size.rows);
        rows.or_else(|| self.joins.as_ref()?.rows(rel))
            .unwrap_or(rel.rows())
    }

    pub fn is_learned_join(&self, join: Rel, clause: RestrictInfo) -> bool {
        let joins = self.joins.as_ref();
        joins.is_some_and(|joins| joins.is_learned(join, clause))
    }
}
