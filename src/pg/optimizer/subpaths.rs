//! The paths that a path reads.
//!
//! SAFETY, for this whole file: as in `rel.rs`. A path keeps those beneath it alive.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Path};

use crate::pg::base::list::items;

/// The paths right beneath this one. A scan has none, be it of a subquery.
///
/// # Safety
/// `path` must be alive.
pub(in crate::pg) unsafe fn of(path: *mut Path) -> Vec<*mut Path> {
    use NodeTag::*;
    unsafe {
        match (*path).type_ {
            T_NestPath | T_HashPath | T_MergePath => {
                let join = &*path.cast::<pg_sys::JoinPath>();
                vec![join.outerjoinpath, join.innerjoinpath]
            }
            T_AppendPath => items((*path.cast::<pg_sys::AppendPath>()).subpaths).collect(),
            T_MergeAppendPath => {
                items((*path.cast::<pg_sys::MergeAppendPath>()).subpaths).collect()
            }
            T_MinMaxAggPath => {
                let aggregates = (*path.cast::<pg_sys::MinMaxAggPath>()).mmaggregates;
                let aggregates = items::<pg_sys::MinMaxAggInfo>(aggregates);
                aggregates.map(|aggregate| (*aggregate).path).collect()
            }
            // Each of these starts as a projection does, with the path that it reads.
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
            | T_ModifyTablePath => {
                vec![(*path.cast::<pg_sys::ProjectionPath>()).subpath]
            }
            _ => Vec::new(),
        }
    }
}
