//! The stages of a query level above its joins: grouping, windows and DISTINCT.

use pgrx::pg_sys::{self, NodeTag, RelOptKind, UpperRelationKind};

use super::grouping::UpperStage;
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
    pub(super) input: Rel<'h>,
    pub(super) output: Rel<'h>,
    /// Null unless the stage is [`UpperStage::Grouping`].
    pub(super) grouping: *const pg_sys::GroupPathExtraData,
    /// Whether this is the query level's last stage.
    pub is_final: bool,
}

impl<'p, 'h> UpperRel<'p, 'h> {
    /// Returns `None` for a set operation, a partial aggregation, and a stage of a single partition.
    ///
    /// # Safety
    /// These must be the arguments of a call of `create_upper_paths_hook`, and `'h` must end with it.
    pub(super) unsafe fn new(
        root: Root<'p>,
        kind: UpperRelationKind::Type,
        input: *mut pg_sys::RelOptInfo,
        output: *mut pg_sys::RelOptInfo,
        extra: *mut std::ffi::c_void,
    ) -> Option<Self> {
        let stage = match kind {
            UpperRelationKind::UPPERREL_GROUP_AGG => UpperStage::Grouping,
            UpperRelationKind::UPPERREL_WINDOW => UpperStage::Window,
            UpperRelationKind::UPPERREL_DISTINCT => UpperStage::Distinct,
            UpperRelationKind::UPPERREL_ORDERED | UpperRelationKind::UPPERREL_FINAL => {
                UpperStage::Other
            }
            _ => return None,
        };
        let is_final = kind == UpperRelationKind::UPPERREL_FINAL;
        // SAFETY: the caller's promise. Only `input` can be null.
        unsafe {
            // The final stage's input has no cheapest path after a sort, and needs none.
            let has_input =
                !input.is_null() && (is_final || !(*input).cheapest_total_path.is_null());
            (has_input && (*output).reloptkind == RelOptKind::RELOPT_UPPER_REL).then(|| Self {
                root,
                stage,
                input: Rel::from_raw(root.raw(), input),
                output: Rel::from_raw(root.raw(), output),
                grouping: if stage == UpperStage::Grouping {
                    extra.cast()
                } else {
                    std::ptr::null()
                },
                is_final,
            })
        }
    }

    pub fn input_rows(self) -> f64 {
        // These stages add their input's own paths to their output, which frees those that it rejects.
        if self.stage == UpperStage::Other {
            return self.input.rows();
        }
        // SAFETY: `new` has checked that there is a cheapest path, and the other stages only build on top of it.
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
        let paths = self.paths().complete();
        paths.for_each(|path| path.set_rows(clamp_row_est(rows)));
    }

    /// Multiplies the rows of all paths, partial ones included.
    pub fn scale_rows(self, factor: f64) {
        for path in self.paths().complete().chain(self.paths().partial()) {
            if path.rows() > 0.0 {
                path.set_rows(clamp_row_est(path.rows() * factor));
            }
        }
        self.paths().complete().for_each(Path::charge_for_rows);
    }

    /// Returns the conditions on which the last window stops each partition early.
    pub fn run_conditions(self) -> Vec<Expr<'h>> {
        let mut paths = self.paths().complete();
        let Some(top) = paths.find(|path| path.get().type_ == NodeTag::T_WindowAggPath) else {
            return Vec::new();
        };
        // SAFETY: the tag says that it is a `WindowAggPath`, whose run condition is a list of expressions.
        unsafe {
            let top = &*top.raw().cast::<pg_sys::WindowAggPath>();
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            let conditions = (*top.winclause).runCondition;
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            let conditions = top.runCondition;
            Expr::list(conditions).collect()
        }
    }
}
