//! The steps of a query above its joins: grouping, windows and DISTINCT.
//!
//! SAFETY, for this whole file: as in `rel.rs`. Paths are read only in the hook of their relation,
//! or from its input's cheapest, which the new paths are built on.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, RelOptKind, UpperRelationKind};

use super::path::Path;
use super::pathlist::Pathlist;
use super::rel::Rel;
use super::root::Root;
use super::rows::clamp_row_est;
use crate::pg::nodes::expr::Expr;

/// An upper relation whose paths have just been built.
#[derive(Clone, Copy)]
pub struct UpperRel<'p, 'h> {
    pub root: Root<'p>,
    pub stage: UpperStage,
    input: Rel<'h>,
    output: Rel<'h>,
    /// No step of the level comes after it.
    pub is_final: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum UpperStage {
    Grouping,
    Window,
    Distinct,
    /// Sorting, LIMIT and the like.
    Other,
}

impl<'p, 'h> UpperRel<'p, 'h> {
    /// `None` for a set operation, a partial step and one partition's.
    ///
    /// # Safety
    /// These must be the arguments of a call of `create_upper_paths_hook`, and `'h` must end with it.
    pub(super) unsafe fn new(
        root: Root<'p>,
        kind: UpperRelationKind::Type,
        input: *mut pg_sys::RelOptInfo,
        output: Rel<'h>,
    ) -> Option<Self> {
        let step = match kind {
            UpperRelationKind::UPPERREL_GROUP_AGG => UpperStage::Grouping,
            UpperRelationKind::UPPERREL_WINDOW => UpperStage::Window,
            UpperRelationKind::UPPERREL_DISTINCT => UpperStage::Distinct,
            UpperRelationKind::UPPERREL_ORDERED | UpperRelationKind::UPPERREL_FINAL => {
                UpperStage::Other
            }
            _ => return None,
        };
        let is_final = kind == UpperRelationKind::UPPERREL_FINAL;
        // The final step's input has no cheapest path after a sort, and needs none.
        let has_input = unsafe { input.as_ref() }
            .is_some_and(|input| is_final || !input.cheapest_total_path.is_null());
        (has_input && output.get().reloptkind == RelOptKind::RELOPT_UPPER_REL).then(|| Self {
            root,
            stage: step,
            input: unsafe { Rel::from_raw(root.raw(), input) },
            output,
            is_final,
        })
    }

    pub fn input_rows(self) -> f64 {
        // These steps add their input's own paths to their output, which frees those that it rejects.
        if self.stage == UpperStage::Other {
            return self.input.rows();
        }
        unsafe { (*self.input.get().cheapest_total_path).rows }
    }

    pub fn paths(self) -> Pathlist<'h> {
        // SAFETY: this is the relation's own hook, in which no wrapper adds a path.
        unsafe { Pathlist::of(self.output) }
    }

    pub fn rows(self) -> Option<f64> {
        self.paths().complete().next().map(Path::rows)
    }

    pub fn set_rows(self, rows: f64) {
        self.paths()
            .complete()
            .for_each(|path| path.set_rows(clamp_row_est(rows)));
    }

    /// The conditions on which the last window stops each partition early.
    pub fn run_conditions(self) -> Vec<Expr<'h>> {
        unsafe {
            let top = self
                .paths()
                .complete()
                .map(Path::raw)
                .find(|&path| (*path).type_ == NodeTag::T_WindowAggPath);
            let Some(top) = top.map(|path| &*path.cast::<pg_sys::WindowAggPath>()) else {
                return Vec::new();
            };
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            let conditions = (*top.winclause).runCondition;
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            let conditions = top.runCondition;
            Expr::list(conditions).collect()
        }
    }
}
