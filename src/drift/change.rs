//! How much a table has changed since its model was stored.

use serde::{Deserialize, Serialize};

use crate::pg::access::relation::ASSUMED_PAGES;
use crate::pg::access::{OpenRelation, RelationSize, TransactionsSince, heap};
use crate::pg::backend::{TableStats, WriteCounts, pgstat, session};
use crate::pg::catalog::Class;
use crate::pg::{Oid, catalog};
use crate::settings;

/// A size guessed from pages alone is trusted over the model's only when this many times apart.
const GUESS_ERROR: f64 = 3.0;

/// What was known of a table, and of those beneath it, when its model was stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Baseline {
    /// The counts mean nothing in a copy of the database.
    database: (u64, u32),
    /// Whether the model was trained on the table as it then was, rather than brought in.
    is_fresh: bool,
    /// Whether the model covers partitions or children.
    #[serde(rename = "is_family")]
    pub has_children: bool,
    pages: u32,
    planned_rows: f64,
    analysed_rows: f64,
    reported: WriteCounts,
    /// Changes that training saw but that had not yet been reported.
    unreported: WriteCounts,
    /// Rows that this transaction or a later one wrote are new.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    next_transaction: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Change {
    /// The table's rows now.
    pub rows: f64,
    /// Changed rows over the rows at training.
    pub fraction: f64,
    /// The rows that were added since.
    pub added: f64,
    pub writes: Writes,
}

/// What tells a new row from one that training saw.
#[derive(Clone, Copy)]
pub struct Frontier {
    pub transactions: Option<TransactionsSince>,
    /// The first page that the relation did not have.
    pub page: u32,
}

/// Rows written since training, as far as they are counted.
#[derive(Clone, Copy, Debug)]
pub struct Writes {
    pub inserted: f64,
    pub updated: f64,
    pub deleted: f64,
    /// Whether the counts have run without a break since training.
    pub are_complete: bool,
}

impl Writes {
    /// Those that may have been among the trained rows.
    pub fn altered(self) -> f64 {
        self.updated + self.deleted
    }
}

impl Change {
    pub fn is_stale(self) -> bool {
        self.fraction > settings::stale_fraction()
    }

    /// Whether it would be stale even without the rows that were added.
    pub fn is_reshaped(self) -> bool {
        let trained = (self.rows - self.added).max(1.0);
        self.fraction - self.added / trained > settings::stale_fraction()
    }
}

/// The sums over a table and those beneath it.
#[derive(Default)]
struct Family {
    activity: TableStats,
    /// As the statistics have them.
    rows: f64,
}

impl Family {
    fn of(relation: Oid) -> Self {
        let mut family = Self::default();
        for member in catalog::inheritors(relation) {
            let Some(class) = catalog::class(member).filter(|class| !class.is_partitioned()) else {
                continue;
            };
            let TableStats {
                reported,
                pending,
                live_rows,
            } = pgstat::table_stats(member);
            family.activity.reported = pgstat::sum(family.activity.reported, reported);
            family.activity.pending = pgstat::sum(family.activity.pending, pending);
            family.activity.live_rows += live_rows;
            family.rows += if class.tuples < 0.0 {
                live_rows as f64
            } else {
                class.tuples
            };
        }
        family
    }
}

/// A table's size as the planner would find it, for a command. It does not wait for a lock.
pub fn size_of(relation: Oid, class: Class) -> RelationSize {
    let open = class
        .has_storage()
        .then(|| OpenRelation::of_user(relation))
        .flatten();
    open.map_or(RelationSize::from_catalog(class), |open| open.size())
}

impl Baseline {
    pub fn take(relation: Oid, class: Class, model_rows: u64, is_fresh: bool) -> Self {
        let is_family = class.is_partitioned() || catalog::inheritors(relation).len() > 1;
        let family = Family::of(relation);
        let TableStats {
            reported,
            pending,
            live_rows,
        } = family.activity;
        let [[inserted, _, deleted], [inserting, updating, deleting]] = [reported, pending];
        // Rows that the counts do not yet account for were loaded by another connection.
        let unaccounted = model_rows as i64 + deleting - live_rows.min(inserted - deleted);
        let size = size_of(relation, class);
        Self {
            database: session::database_identity(),
            is_fresh,
            has_children: is_family,
            pages: size.pages,
            planned_rows: size.tuples,
            analysed_rows: if is_family { family.rows } else { class.tuples },
            reported,
            unreported: [inserting.max(unaccounted), updating, deleting],
            next_transaction: Some(heap::next_transaction_id()),
        }
    }

    /// The change is the greater of the counted writes and the growth in rows, since counts can be
    /// off, reset or on a standby. `size` is the planner's, and is not used for a family.
    pub fn change(
        &self,
        relation: Oid,
        class: Class,
        size: RelationSize,
        model_rows: f64,
    ) -> Change {
        let (activity, rows) = if self.has_children {
            let family = Family::of(relation);
            (family.activity, self.family_rows(&family, model_rows))
        } else {
            (
                pgstat::table_stats(relation),
                self.table_rows(class, size, model_rows),
            )
        };
        let writes = self.writes_since(activity);
        let Writes {
            inserted,
            updated,
            deleted,
            ..
        } = writes;
        let grown = rows - model_rows;
        let added = if self.has_children {
            // A family's rows are those of the last ANALYZE.
            grown.max(inserted)
        } else {
            // Updates add pages too, and may make rows wider.
            (grown - 2.0 * updated).max(inserted.min(grown))
        };
        let changed = (inserted + updated + deleted).max(grown.abs());
        Change {
            rows,
            fraction: changed / model_rows,
            added: added.max(0.0),
            writes,
        }
    }

    /// Where the pages of the trained rows are not known, they are taken to be the first `guessed_pages`.
    pub fn frontier(&self, guessed_pages: f64) -> Frontier {
        Frontier {
            transactions: self.later_transactions(),
            page: match (self.has_children, self.is_comparable()) {
                (true, _) => u32::MAX,
                (false, true) => self.pages,
                (false, false) => guessed_pages.ceil() as u32,
            },
        }
    }

    /// Whether a new row is known for one wherever it lies.
    pub fn tells_new_rows(&self) -> bool {
        self.later_transactions().is_some()
    }

    fn later_transactions(&self) -> Option<TransactionsSince> {
        TransactionsSince::transaction(self.next_transaction.filter(|_| self.is_here())?)
    }

    /// Whether it was taken in this very database.
    pub fn is_here(&self) -> bool {
        self.database == session::database_identity()
    }

    /// Whether the sizes that were noted are those of the rows that the model counts.
    pub fn is_comparable(&self) -> bool {
        self.is_fresh && self.is_here()
    }

    fn writes_since(&self, now: TableStats) -> Writes {
        // After a reset, and in a copy of the database, the counts start again.
        let continues = self.is_here()
            && now
                .reported
                .iter()
                .zip(self.reported)
                .all(|(&now, before)| now >= before);
        let before = if continues {
            pgstat::sum(self.reported, self.unreported)
        } else {
            WriteCounts::default()
        };
        let now = pgstat::sum(now.reported, now.pending);
        let [inserted, updated, deleted] =
            std::array::from_fn(|at| (now[at] - before[at]).max(0) as f64);
        Writes {
            inserted,
            updated,
            deleted,
            are_complete: continues && pgstat::is_tracking_counts(),
        }
    }

    fn family_rows(&self, family: &Family, model_rows: f64) -> f64 {
        // Statistics that were off at training, or that a restore has yet to build, are no change.
        if family.rows <= 0.0 && family.activity.reported == WriteCounts::default() {
            return model_rows;
        }
        let growth = family.rows - self.analysed_rows;
        if self.is_comparable() && growth.abs() < (family.rows - model_rows).abs() {
            model_rows + growth
        } else {
            family.rows
        }
    }

    fn table_rows(&self, class: Class, size: RelationSize, model_rows: f64) -> f64 {
        if class.tuples < 0.0 && size.is_empty {
            0.0
        } else if self.is_comparable() && class.tuples == self.analysed_rows {
            // ANALYZE has found no other count since, so training's is the best, and only growth adds to it.
            match self.pages {
                0 => model_rows,
                _ if size.is_unknown => model_rows,
                _ if class.tuples > 0.0 => model_rows * (size.tuples / self.planned_rows.max(1.0)),
                pages => model_rows * (f64::from(size.pages) / f64::from(pages)),
            }
        } else if class.tuples >= 0.0 {
            if class.has_storage() {
                size.tuples
            } else {
                class.tuples
            }
        } else {
            let is_near = (1.0 / GUESS_ERROR..GUESS_ERROR).contains(&(size.tuples / model_rows));
            let is_assumed = size.pages <= ASSUMED_PAGES && size.tuples > model_rows;
            let is_emptied = self.is_comparable() && size.pages < self.pages;
            if size.is_unknown || !class.has_storage() || ((is_near || is_assumed) && !is_emptied) {
                model_rows
            } else {
                size.tuples
            }
        }
    }
}
