//! Keeping the rows that another extension gives a join, as pg_hint_plan does for a `Rows` hint.

use rustc_hash::FxHashSet;

use crate::pg::optimizer::{Join, Relids};

/// The joins of one query level that another extension has sized.
#[derive(Default)]
pub struct RowHints {
    seen: FxHashSet<Relids>,
    hinted: Vec<Relids>,
}

impl RowHints {
    /// Returns whether the join's rows are hinted, or follow from a hinted join within it. Every join must be checked,
    /// since a hint can be detected only when its join is first built.
    pub fn check(&mut self, join: Join) -> bool {
        if !join.has_passed_another_hook {
            return false;
        }
        let rels = join.joinrel.relids();
        if self.hinted.iter().any(|hinted| hinted.is_subset(&rels)) {
            return true;
        }
        let is_hinted = self.seen.insert(rels.clone()) && join.has_rows_of_another_extension();
        if is_hinted {
            self.hinted.push(rels);
        }
        is_hinted
    }
}
