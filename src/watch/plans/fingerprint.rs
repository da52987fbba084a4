//! Hashes that tell whether two plans of a statement are the same, or of the same shape.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHasher;

use crate::pg::statement::{Plan, PlannedStmt};
use crate::watch::choice::class::ClassKey;

#[derive(Clone, Copy)]
pub struct Fingerprint {
    /// Plans share this if they do the same things to the same tables and indexes, in the same order.
    pub exact: u64,
    /// Has the plan's shape, which is the same whichever partitions or temporary tables it reads, and its cost.
    pub class: ClassKey,
}

#[derive(Default)]
struct Hashers {
    exact: FxHasher,
    shape: FxHasher,
}

impl Fingerprint {
    pub fn of(plan: PlannedStmt) -> Self {
        let mut hashers = Hashers::default();
        // JIT compilation can take far longer than the execution, and the estimates decide on it.
        hashers.add(plan.jit_flags());
        for top in std::iter::once(plan.top()).chain(plan.subplans()) {
            hashers.add_tree(plan, top);
        }
        Self {
            exact: hashers.exact.finish(),
            class: ClassKey::new(hashers.shape.finish() as u32, plan.cost()),
        }
    }
}

/// Returns the tag by which a prepared statement's custom plans know its generic plan.
pub fn tag_of(plan: PlannedStmt) -> u8 {
    Fingerprint::of(plan).class.shape as u8
}

impl Hashers {
    fn add(&mut self, item: impl Hash) {
        item.hash(&mut self.exact);
        item.hash(&mut self.shape);
    }

    fn add_tree(&mut self, plan: PlannedStmt, node: Plan) {
        self.add((node.tag(), node.variant()));
        if let Some(rti) = node.scanrelid() {
            self.add(plan.alias(rti));
            plan.table(rti).hash(&mut self.exact);
        }
        if let Some(index) = node.index() {
            self.add(index.quals);
            index.oid.hash(&mut self.exact);
            index.columns().hash(&mut self.shape);
        }
        let children = node.children();
        children.len().hash(&mut self.exact);
        if !node.is_append() {
            return children
                .into_iter()
                .for_each(|child| self.add_tree(plan, child));
        }
        // An Append's shape has only the ways in which it reads its children, and roughly their number.
        children.len().checked_ilog(4).hash(&mut self.shape);
        let shape_of = |child| {
            let mut own = Self::default();
            own.add_tree(plan, child);
            own.exact.finish().hash(&mut self.exact);
            own.shape.finish()
        };
        let mut shapes: Vec<_> = children.into_iter().map(shape_of).collect();
        shapes.sort_unstable();
        shapes.dedup();
        shapes.hash(&mut self.shape);
    }
}
