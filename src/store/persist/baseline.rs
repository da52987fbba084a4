//! The size and write counts that a table had when its model was stored, against which change is measured.

use serde::{Deserialize, Serialize};

use crate::pg::access::{OpenRelation, RelationSize, TransactionsSince, heap};
use crate::pg::backend::{TableStats, WriteCounts, pgstat, session};
use crate::pg::catalog::Class;
use crate::pg::{Oid, catalog};

/// What was known about a table and its inheritors when its model was stored. The field names are stored keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Baseline {
    /// Identifies the database, since counts and transaction IDs mean nothing in a copy of it.
    database: (u64, u32),
    /// Whether the model was trained on the table as it then was, rather than imported.
    is_fresh: bool,
    /// Whether the model covers partitions or children.
    #[serde(rename = "is_family")]
    pub has_children: bool,
    pub pages: u32,
    /// The planner's estimate of the table's rows.
    pub planned_rows: f64,
    /// `reltuples`, summed over the inheritance tree.
    pub analysed_rows: f64,
    pub reported: WriteCounts,
    /// Writes that training saw, but that had not yet reached the cumulative statistics.
    pub unreported: WriteCounts,
    /// Rows that this transaction or a later one wrote are new.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    next_transaction: Option<u64>,
}

impl Baseline {
    /// Records the present state of a table whose model counts `model_rows`.
    pub fn take(relation: Oid, class: Class, model_rows: u64, is_fresh: bool) -> Self {
        let has_children = class.is_partitioned() || catalog::inheritors(relation).len() > 1;
        let (stats, rows) = tree_totals(relation);
        let [inserted, _, deleted] = stats.reported;
        let [inserting, updating, deleting] = stats.pending;
        // Rows that the counts do not yet account for were loaded by another backend.
        let unaccounted = model_rows as i64 + deleting - stats.live_rows.min(inserted - deleted);
        let size = table_size(relation, class);
        Self {
            database: session::database_identity(),
            is_fresh,
            has_children,
            pages: size.pages,
            planned_rows: size.tuples,
            analysed_rows: if has_children { rows } else { class.tuples },
            reported: stats.reported,
            unreported: [inserting.max(unaccounted), updating, deleting],
            next_transaction: Some(heap::next_transaction_id()),
        }
    }

    /// Returns the transactions whose rows are new, or `None` if a row's `xmin` cannot tell.
    pub fn later_transactions(&self) -> Option<TransactionsSince> {
        TransactionsSince::new(
            self.next_transaction
                .filter(|_| self.is_from_this_database())?,
        )
    }

    /// Whether the baseline was taken in this database, and not in one that it was copied or restored from.
    pub fn is_from_this_database(&self) -> bool {
        self.database == session::database_identity()
    }

    /// Whether the recorded sizes are those of the very rows that the model counts.
    pub fn was_trained_here(&self) -> bool {
        self.is_fresh && self.is_from_this_database()
    }
}

/// Sums the write counts and the rows of a table and its inheritors. The rows are `reltuples`, or else live rows.
pub fn tree_totals(relation: Oid) -> (TableStats, f64) {
    let (mut total, mut rows) = (TableStats::default(), 0.0);
    for member in catalog::inheritors(relation) {
        if let Some(class) = catalog::class(member).filter(|class| !class.is_partitioned()) {
            let stats = pgstat::table_stats(member);
            total.reported = pgstat::sum(total.reported, stats.reported);
            total.pending = pgstat::sum(total.pending, stats.pending);
            total.live_rows += stats.live_rows;
            let analysed = Some(class.tuples).filter(|&tuples| tuples >= 0.0);
            rows += analysed.unwrap_or(stats.live_rows as f64);
        }
    }
    (total, rows)
}

/// Returns a table's size as the planner would find it. This is for commands, and does not wait for a lock.
pub fn table_size(relation: Oid, class: Class) -> RelationSize {
    let open = class.has_storage().then(|| OpenRelation::of_user(relation));
    (open.flatten()).map_or(RelationSize::from_catalog(class), |open| open.size())
}
