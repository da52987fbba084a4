//! How much a table has changed since its model was stored.

use serde::{Deserialize, Serialize};

use crate::pg::activity::{self, Activity, Counts};
use crate::pg::catalog::{self, Class, OpenRelation, Size};
use crate::pg::{Oid, session};
use crate::settings;

/// The planner takes a table that was never vacuumed to have at least this many pages.
const ASSUMED_PAGES: u32 = 10;
/// A size guessed from pages alone is trusted over the model's only when this many times apart.
const GUESS_ERROR: f64 = 3.0;

/// What was known of a table, and of those beneath it, when its model was stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Baseline {
    /// The counts mean nothing in a copy of the database.
    database: (u64, u32),
    /// Whether the model was trained on the table as it then was, rather than brought in.
    is_fresh: bool,
    pub is_family: bool,
    pages: u32,
    planned_rows: f64,
    analysed_rows: f64,
    reported: Counts,
    /// Changes that training saw but that had not yet been reported.
    unreported: Counts,
}

#[derive(Clone, Copy, Debug)]
pub struct Change {
    /// The table's rows now.
    pub rows: f64,
    /// Changed rows over the rows at training.
    pub share: f64,
    /// The rows that were added since.
    pub added: f64,
}

impl Change {
    pub fn is_stale(self) -> bool {
        self.share > settings::STALE_FRACTION.get()
    }
}

fn has_storage(class: Class) -> bool {
    matches!(class.kind, b'r' | b'm')
}

/// The summed activity of a table and those beneath it, and their rows as the statistics have them.
fn of_family(relation: Oid) -> (Activity, f64) {
    let (mut all, mut rows): (Activity, f64) = (Activity::default(), 0.0);
    for member in catalog::family(relation) {
        let Some(class) = catalog::class(member).filter(|class| class.kind != b'p') else {
            continue;
        };
        let own: Activity = activity::of(member);
        all.reported = std::array::from_fn(|at| all.reported[at] + own.reported[at]);
        all.pending = std::array::from_fn(|at| all.pending[at] + own.pending[at]);
        all.live_rows += own.live_rows;
        rows += if class.tuples < 0.0 {
            own.live_rows as f64
        } else {
            class.tuples
        };
    }
    (all, rows)
}

pub fn size_of(relation: Oid, class: Class) -> Size {
    if has_storage(class) {
        OpenRelation::without_waiting(relation).map(|open| open.size())
    } else {
        None
    }
    .unwrap_or(Size {
        pages: 0,
        tuples: class.tuples,
    })
}

impl Baseline {
    pub fn take(relation: Oid, class: Class, model_rows: u64, is_fresh: bool) -> Self {
        let is_family: bool = class.kind == b'p' || catalog::family(relation).len() > 1;
        let (activity, family_rows) = of_family(relation);
        let Activity {
            reported,
            mut pending,
            live_rows,
        } = activity;
        // Rows that the counts do not yet account for were loaded by another connection.
        let accounted: i64 = live_rows.min(reported[0] - reported[2]);
        pending[0] = pending[0].max(model_rows as i64 + pending[2] - accounted);
        let size: Size = size_of(relation, class);
        Self {
            database: session::database_identity(),
            is_fresh,
            is_family,
            pages: size.pages,
            planned_rows: size.tuples,
            analysed_rows: if is_family { family_rows } else { class.tuples },
            reported,
            unreported: pending,
        }
    }

    /// `size` is the planner's, and is not used for a family.
    pub fn change(&self, relation: Oid, class: Class, size: Size, model_rows: f64) -> Change {
        let is_comparable: bool = self.is_fresh && self.database == session::database_identity();
        let (activity, rows): (Activity, f64) = if self.is_family {
            let (activity, rows) = of_family(relation);
            // Statistics that were off at training, or that a restore has yet to build, are no change.
            let is_known: bool = rows > 0.0 || activity.reported != [0; 3];
            let since: f64 = if is_comparable {
                rows - self.analysed_rows
            } else {
                f64::INFINITY
            };
            let growth: f64 = if since.abs() < (rows - model_rows).abs() {
                since
            } else {
                rows - model_rows
            };
            (
                activity,
                if is_known {
                    model_rows + growth
                } else {
                    model_rows
                },
            )
        } else {
            (
                activity::of(relation),
                self.rows(relation, class, size, model_rows, is_comparable),
            )
        };
        // After a reset, and in a copy of the database, the counts start again.
        let continues: bool = self.database == session::database_identity()
            && (0..3).all(|at| activity.reported[at] >= self.reported[at]);
        let [reported, unreported] = if continues {
            [self.reported, self.unreported]
        } else {
            [[0; 3]; 2]
        };
        let since = |at: usize| activity.reported[at] + activity.pending[at] - reported[at];
        let [inserted, updated, deleted] =
            [0, 1, 2].map(|at| (since(at) - unreported[at]).max(0) as f64);
        let grown: f64 = rows - model_rows;
        let added: f64 = match self.is_family {
            // A family's rows are those of the last ANALYZE.
            true => grown.max(inserted),
            // Updates add pages too, and may make rows wider.
            false => (grown - 2.0 * updated).max(inserted.min(grown)),
        };
        let changed: f64 = (inserted + updated + deleted).max(grown.abs());
        Change {
            rows,
            share: changed / model_rows,
            added: added.max(0.0),
        }
    }

    fn rows(
        &self,
        relation: Oid,
        class: Class,
        size: Size,
        model_rows: f64,
        is_comparable: bool,
    ) -> f64 {
        if class.tuples < 0.0
            && size.pages <= ASSUMED_PAGES
            && has_storage(class)
            && activity::is_empty(relation)
        {
            0.0
        } else if is_comparable && class.tuples == self.analysed_rows {
            // ANALYZE has found no other count since, so training's is the best, and only growth adds to it.
            match self.pages {
                0 => model_rows,
                _ if class.tuples > 0.0 => model_rows * (size.tuples / self.planned_rows.max(1.0)),
                pages => model_rows * (f64::from(size.pages) / f64::from(pages)),
            }
        } else if class.tuples >= 0.0 {
            if has_storage(class) {
                size.tuples
            } else {
                class.tuples
            }
        } else {
            let is_near: bool =
                (1.0 / GUESS_ERROR..GUESS_ERROR).contains(&(size.tuples / model_rows));
            let is_emptied: bool = is_comparable && size.pages < self.pages;
            let is_vague: bool = !has_storage(class)
                || is_near
                || (size.pages <= ASSUMED_PAGES && size.tuples > model_rows);
            if is_vague && !is_emptied {
                model_rows
            } else {
                size.tuples
            }
        }
    }
}
