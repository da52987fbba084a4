//! Everything that a user can observe of one statement: its rows or error, notices and locks.

use std::collections::BTreeSet;
use std::fmt::Debug;

use monom_pg_test::Connection;
use postgres::SimpleQueryMessage;
use postgres::error::DbError;

use super::statements::Statement;

const LOCKS: &str = "
    SELECT relname || ' ' || mode FROM pg_locks JOIN pg_class ON pg_class.oid = relation
    WHERE pid = pg_backend_pid() AND relnamespace = 'public'::regnamespace";

pub struct Outcome {
    planning: Phase,
    running: Phase,
}

/// The effects of planning or running a statement, in a transaction that was then rolled back.
struct Phase {
    rows: Result<Vec<String>, DbError>,
    /// The notices, including the witness's, which name its call site, argument, role and search path.
    notices: BTreeSet<String>,
    locks: BTreeSet<String>,
}

impl Outcome {
    pub fn of(db: &mut Connection, statement: &Statement) -> Self {
        let sql = &statement.sql;
        let mut phase = |verb: &str| match statement.argument {
            None => Phase::of(db, &format!("{verb} {sql}")),
            Some(argument) => Phase::of(
                db,
                &format!(
                    "DEALLOCATE ALL; PREPARE prepared (int) AS {sql}; {verb} EXECUTE prepared ({argument})"
                ),
            ),
        };
        Self {
            planning: phase("EXPLAIN"),
            running: phase(""),
        }
    }

    /// Describes the first difference from `stock`, among the things that must not depend on the plan.
    pub fn difference_from(&self, stock: &Self) -> Option<String> {
        let Self { planning, running } = self;
        // Which rows a function meets is up to the plan, but who runs it is not.
        let stock_callers = &stock.planning.callers() | &stock.running.callers();
        let unknown_callers = &running.callers() - &stock_callers;
        let is_caller_known = stock_callers.is_empty() || unknown_callers.is_empty();

        values_differ(
            "the error in planning",
            &planning.rows.as_ref().err(),
            &stock.planning.rows.as_ref().err(),
        )
        .or_else(|| self.planning_notices_differ(stock))
        .or_else(|| sets_differ("locks in planning", &planning.locks, &stock.planning.locks))
        .or_else(|| values_differ("the result", &running.sorted(), &stock.running.sorted()))
        .or_else(|| sets_differ("locks", &running.locks, &stock.running.locks))
        .or_else(|| (!is_caller_known).then(|| format!("notices: {unknown_callers:?}")))
    }

    /// Compares the notices of planning, unless planning failed: the order of the calls before an error is unspecified.
    fn planning_notices_differ(&self, stock: &Self) -> Option<String> {
        let (ours, theirs) = (&self.planning, &stock.planning);
        if ours.rows.is_ok() || ours.is_refused_by_executor() {
            sets_differ("notices in planning", &ours.notices, &theirs.notices)
        } else {
            None
        }
    }

    pub fn plan(&self) -> Option<&[String]> {
        self.planning.rows.as_deref().ok()
    }

    pub fn has_rows(&self) -> bool {
        matches!(&self.running.rows, Ok(rows) if !rows.is_empty())
    }

    pub fn has_failed(&self) -> bool {
        self.running.rows.is_err()
    }

    pub fn has_planning_calls(&self) -> bool {
        !self.planning.notices.is_empty()
    }
}

impl Phase {
    fn of(db: &mut Connection, sql: &str) -> Self {
        db.run("BEGIN");
        let rows = match db.simple_query(sql) {
            Ok(messages) => Ok(messages.iter().filter_map(row_text).collect()),
            Err(error) => match error.as_db_error() {
                Some(reported) => Err(reported.clone()),
                None => panic!("{sql}\n{error:?}"),
            },
        };
        let locks = match rows {
            Ok(_) => db.column(LOCKS).into_iter().collect(),
            Err(_) => BTreeSet::new(),
        };
        db.run("ROLLBACK");
        let notices = db.take_notices().into_iter();
        Self {
            rows,
            notices: notices.map(|notice| notice.message).collect(),
            locks,
        }
    }

    fn sorted(&self) -> Result<Vec<&String>, &DbError> {
        let mut rows: Vec<_> = self.rows.as_ref()?.iter().collect();
        rows.sort();
        Ok(rows)
    }

    /// Returns the role and search path of each call of the witness, and any other notice whole.
    fn callers(&self) -> BTreeSet<&str> {
        self.notices
            .iter()
            .map(|notice| notice.split_once(") by ").map_or(&**notice, |(_, by)| by))
            .collect()
    }

    /// Returns whether the error is a missing table privilege, which is checked only after planning has finished.
    fn is_refused_by_executor(&self) -> bool {
        self.rows.as_ref().is_err_and(|error| {
            ["table", "view"].iter().any(|kind| {
                let refusal = format!("permission denied for {kind}");
                error.message().starts_with(&refusal)
            })
        })
    }
}

fn row_text(message: &SimpleQueryMessage) -> Option<String> {
    let SimpleQueryMessage::Row(row) = message else {
        return None;
    };
    let fields: Vec<_> = (0..row.len())
        .map(|column| row.get(column).unwrap_or("NULL"))
        .collect();
    Some(fields.join("|"))
}

fn values_differ<T: PartialEq + Debug>(what: &str, ours: &T, stock: &T) -> Option<String> {
    (ours != stock).then(|| format!("{what}: {ours:?}\nand on stock: {stock:?}"))
}

fn sets_differ(what: &str, ours: &BTreeSet<String>, stock: &BTreeSet<String>) -> Option<String> {
    (ours != stock).then(|| {
        format!(
            "{what}: {:?} only with monom, {:?} only on stock",
            ours - stock,
            stock - ours
        )
    })
}
