//! One way to produce a relation's rows, with its costs.

use pgrx::pg_sys;
use pgrx::pg_sys::{JoinType, NodeTag};

use super::grouping::UpperStage;
use super::param_path_info::ParamPathInfo;
use super::rel::Rel;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use super::rows::{clamp_row_est, cost_of_returning, parallel_divisor};
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;

wrapper! {
    /// A `Path`. Its inputs live as long as it does.
    Path(pg_sys::Path)
}

/// The outer input of a join that reads one outer row at a time, as its own rows are fetched.
pub struct PipelinedOuter<'a> {
    pub outer: Path<'a>,
    /// What both inputs cost before the join can return its first row.
    pub startup_cost: f64,
}

impl<'a> Path<'a> {
    /// Returns the range table index of the relation that the path scans, which is zero for a join.
    pub fn rti(self) -> u32 {
        // SAFETY: a relation outlives its paths.
        unsafe { (*self.get().parent).relid }
    }

    /// Returns the relation that the path belongs to. `root` must be the query level that is being planned.
    pub fn rel(self, root: Root) -> Rel<'a> {
        // SAFETY: a relation outlives its paths, and so does any query level of the same planning.
        unsafe { Rel::from_raw(root.raw(), self.get().parent) }
    }

    pub fn param_info(self) -> Option<ParamPathInfo<'a>> {
        let info = self.get().param_info;
        // SAFETY: a `ParamPathInfo` belongs to the relation, which outlives its paths.
        (!info.is_null()).then(|| unsafe { ParamPathInfo::from_raw(info) })
    }

    pub fn rows(self) -> f64 {
        self.get().rows
    }

    pub(super) fn set_rows(self, rows: f64) {
        // SAFETY: the path is allocated.
        unsafe { (*self.raw()).rows = rows }
    }

    /// Raises the rows by some units in their last place. A projection and the path below it may become one plan node,
    /// so both get the same.
    pub fn nudge_rows(self, units: u64) {
        let rows = f64::from_bits(self.rows().to_bits() + units);
        self.with_projected().for_each(|path| path.set_rows(rows));
    }

    fn with_projected(self) -> impl Iterator<Item = Self> {
        let is_projection = |path: &Self| path.get().type_ == NodeTag::T_ProjectionPath;
        std::iter::successors(Some(self), move |path| {
            is_projection(path).then(|| path.subpaths()[0])
        })
    }

    pub fn below_projections(self) -> Self {
        self.with_projected().last().unwrap_or(self)
    }

    /// Raises the total cost to at least that of returning the rows.
    pub(super) fn charge_for_rows(self) {
        // SAFETY: the path is allocated.
        unsafe { (*self.raw()).total_cost = self.total_cost().max(cost_of_returning(self.rows())) }
    }

    /// Sets the rows from the path's parameterisation or else its relation, and divides a partial path's among the
    /// workers.
    pub(super) fn update_rows(self, is_partial: bool) {
        let path = self.get();
        // SAFETY: the relation and any `ParamPathInfo` outlive the path.
        let rows = unsafe {
            path.param_info
                .as_ref()
                .map_or((*path.parent).rows, |info| info.ppi_rows)
        };
        self.set_rows(match is_partial && path.parallel_workers > 0 {
            true => clamp_row_est(rows / parallel_divisor(path.parallel_workers)),
            false => rows,
        });
    }

    pub fn is_parameterised(self) -> bool {
        !self.get().param_info.is_null()
    }

    pub fn is_seq_scan(self) -> bool {
        self.get().pathtype == NodeTag::T_SeqScan
    }

    /// Whether the path reads a base relation itself, and not through other paths of its query level.
    pub fn is_scan(self) -> bool {
        self.rti() != 0 && self.get().type_ != NodeTag::T_AppendPath && self.subpaths().is_empty()
    }

    /// Whether a nested loop would run the whole path again for each outer row, although it could materialise it.
    pub fn is_costly_to_repeat(self) -> bool {
        // SAFETY: the function only tests the tag, and settings change only on this thread.
        !self.is_parameterised()
            && unsafe {
                pg_sys::enable_material && !pg_sys::ExecMaterializesOutput(self.get().pathtype)
            }
    }

    pub fn is_min_max(self) -> bool {
        self.get().type_ == NodeTag::T_MinMaxAggPath
    }

    /// Whether the path has one input, whose whole cost it pays before its first row, as a sort does.
    pub fn reads_all_input_first(self) -> bool {
        use NodeTag::{T_AggPath, T_GroupingSetsPath, T_SortPath, T_UniquePath};
        matches!(
            self.get().type_,
            T_SortPath | T_AggPath | T_GroupingSetsPath | T_UniquePath
        ) && self.startup_cost() >= self.subpaths()[0].total_cost()
    }

    /// Returns the stage whose groups the path forms, if it is the last step of a GROUP BY or a DISTINCT.
    pub fn grouping_stage(self, root: Root) -> Option<UpperStage> {
        use NodeTag::{T_AggPath, T_GroupPath, T_GroupingSetsPath, T_UpperUniquePath};
        use pg_sys::UpperRelationKind::{UPPERREL_DISTINCT, UPPERREL_GROUP_AGG};
        let is_of = |kind| {
            // SAFETY: each slot is a list of relations. The first is that of all partitions together.
            let mut rels = unsafe { items(root.get().upper_rels[kind as usize]) };
            rels.next() == Some(self.get().parent)
        };
        match self.get().type_ {
            T_AggPath | T_UpperUniquePath if is_of(UPPERREL_DISTINCT) => Some(UpperStage::Distinct),
            _ if root.query().groupClause.is_null() => None,
            T_AggPath | T_GroupPath | T_GroupingSetsPath if is_of(UPPERREL_GROUP_AGG) => {
                Some(UpperStage::Grouping)
            }
            _ => None,
        }
    }

    pub fn is_nest_loop(self) -> bool {
        self.get().type_ == NodeTag::T_NestPath
    }

    pub fn startup_cost(self) -> f64 {
        self.get().startup_cost
    }

    pub fn total_cost(self) -> f64 {
        self.get().total_cost
    }

    /// Returns the cost of fetching a fraction of the rows, as `compare_fractional_path_costs` computes it.
    pub fn fractional_cost(self, fraction: f64) -> f64 {
        self.startup_cost() + fraction.min(1.0) * (self.total_cost() - self.startup_cost())
    }

    /// Raises the startup cost to `base_cost` plus `fraction` of the rest of the total cost, which stays as it is.
    pub fn raise_startup_cost(self, base_cost: f64, fraction: f64) {
        let raised = base_cost + fraction * (self.total_cost() - base_cost);
        let startup_cost = raised.min(self.total_cost()).max(self.startup_cost());
        // SAFETY: the path is allocated.
        unsafe { (*self.raw()).startup_cost = startup_cost }
    }

    pub fn scale_run_cost(self, factor: f64) {
        let total_cost = self.startup_cost() + factor * (self.total_cost() - self.startup_cost());
        // SAFETY: the path is allocated.
        unsafe { (*self.raw()).total_cost = total_cost }
    }

    /// Whether the rows would have to be sorted to get the order that the query level wants.
    pub fn needs_sort(self, root: Root) -> bool {
        // SAFETY: both are lists of `PathKey`s.
        unsafe { !pg_sys::pathkeys_contained_in(root.get().query_pathkeys, self.get().pathkeys) }
    }

    /// Whether the rows come sorted by the first key that the query level wants. True if it wants no order.
    pub fn matches_first_pathkey(self, root: Root) -> bool {
        // SAFETY: both are lists of `PathKey`s, which are canonical and so can be compared by address.
        let first = |keys| unsafe { items::<pg_sys::PathKey>(keys) }.next();
        first(root.get().query_pathkeys).is_none_or(|key| first(self.get().pathkeys) == Some(key))
    }

    /// Returns a join's outer and inner inputs.
    pub fn join_inputs(self) -> Option<[Self; 2]> {
        let is_join = matches!(
            self.get().type_,
            NodeTag::T_NestPath | NodeTag::T_HashPath | NodeTag::T_MergePath
        );
        // SAFETY: each of these starts with a `JoinPath`.
        is_join.then(|| unsafe {
            let join = &*self.raw().cast::<pg_sys::JoinPath>();
            [join.outerjoinpath, join.innerjoinpath].map(|input| Self::from_raw(input))
        })
    }

    /// Returns the clauses of an inner or a left hash or merge join, if it filters the pairs that its equalities find.
    pub fn clauses_if_filtering_pairs(
        self,
    ) -> Option<impl Iterator<Item = RestrictInfo<'a>> + Clone> {
        use JoinType::{JOIN_INNER, JOIN_LEFT, JOIN_RIGHT};
        self.join_inputs().filter(|_| !self.is_nest_loop())?;
        // SAFETY: the path starts with a `JoinPath`, which has a list of clauses.
        let (join_type, clauses) = unsafe {
            let join = &*self.raw().cast::<pg_sys::JoinPath>();
            (join.jointype, RestrictInfo::list(join.joinrestrictinfo))
        };
        let has_filter = clauses.clone().any(|clause| !clause.is_equality());
        (has_filter && matches!(join_type, JOIN_INNER | JOIN_LEFT | JOIN_RIGHT)).then_some(clauses)
    }

    /// Returns the outer input of a join that returns rows in that input's order, without first reading all of it.
    pub fn pipelined_outer(self) -> Option<PipelinedOuter<'a>> {
        use JoinType::{JOIN_ANTI, JOIN_INNER, JOIN_LEFT, JOIN_SEMI};
        let [outer, inner] = self.join_inputs()?;
        let is_inner_read_first = match self.get().type_ {
            NodeTag::T_MergePath => {
                // SAFETY: the tag says that it is a `MergePath`.
                let merge = unsafe { &*self.raw().cast::<pg_sys::MergePath>() };
                if !merge.outersortkeys.is_null() {
                    return None;
                }
                !merge.innersortkeys.is_null()
            }
            tag => tag == NodeTag::T_HashPath,
        };
        let inner_cost = match is_inner_read_first {
            true => inner.total_cost(),
            false => inner.startup_cost(),
        };
        // SAFETY: `join_inputs` has found that it starts with a `JoinPath`.
        let join_type = unsafe { (*self.raw().cast::<pg_sys::JoinPath>()).jointype };
        matches!(join_type, JOIN_INNER | JOIN_LEFT | JOIN_SEMI | JOIN_ANTI).then(|| {
            PipelinedOuter {
                outer,
                startup_cost: outer.startup_cost() + inner_cost,
            }
        })
    }

    /// Follows pipelined joins and Gather Merges down to the path that decides the order of the rows.
    pub fn outermost_scan(mut self) -> Self {
        loop {
            self = match self.pipelined_outer() {
                Some(PipelinedOuter { outer, .. }) => outer,
                None if self.get().type_ == NodeTag::T_GatherMergePath => self.subpaths()[0],
                None => return self,
            };
        }
    }

    /// Returns the path's input if it has exactly one, unless the path is an Append or a MinMaxAgg.
    pub fn sole_input(self) -> Option<Self> {
        match (self.get().type_, &self.subpaths()[..]) {
            (NodeTag::T_AppendPath | NodeTag::T_MinMaxAggPath, _) => None,
            (_, &[input]) => Some(input),
            _ => None,
        }
    }

    /// Returns the path's inputs within its query level. A scan has none, even of a subquery.
    pub fn subpaths(self) -> Vec<Self> {
        use NodeTag::*;
        let path = self.raw();
        // SAFETY: each arm reads the struct that its tags name, and a path's inputs live as long as it does.
        unsafe {
            match (*path).type_ {
                T_AppendPath => Self::list((*path.cast::<pg_sys::AppendPath>()).subpaths).collect(),
                T_MergeAppendPath => {
                    Self::list((*path.cast::<pg_sys::MergeAppendPath>()).subpaths).collect()
                }
                T_MinMaxAggPath => {
                    let aggregates = (*path.cast::<pg_sys::MinMaxAggPath>()).mmaggregates;
                    let aggregates = items::<pg_sys::MinMaxAggInfo>(aggregates);
                    aggregates
                        .map(|aggregate| Self::from_raw((*aggregate).path))
                        .collect()
                }
                // Each of these starts as a `ProjectionPath` does, with its one input.
                T_ProjectionPath
                | T_ProjectSetPath
                | T_SortPath
                | T_IncrementalSortPath
                | T_LimitPath
                | T_AggPath
                | T_GroupPath
                | T_GroupingSetsPath
                | T_WindowAggPath
                | T_UpperUniquePath
                | T_UniquePath
                | T_GatherPath
                | T_GatherMergePath
                | T_MaterialPath
                | T_MemoizePath
                | T_LockRowsPath
                | T_ModifyTablePath => vec![Self::from_raw(
                    (*path.cast::<pg_sys::ProjectionPath>()).subpath,
                )],
                _ => self.join_inputs().map_or(Vec::new(), Vec::from),
            }
        }
    }
}
