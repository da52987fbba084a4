//! Retraining in the background. As with autovacuum, a launcher starts a worker for one database
//! after another, and makes it give way to whoever it holds up.

use std::ffi::CStr;
use std::time::{Duration, Instant};

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error};

use crate::functions::refresh;
use crate::pg::background::{self, Status, Worker};
use crate::pg::locks::Locks;
use crate::pg::{Oid, catalog, report, session};
use crate::{settings, store};

/// How often the launcher looks for those whom its worker holds up.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// A database's own settings for these would stall the worker, or fail its every transaction.
const WORKER_SETTINGS: &[(&CStr, &CStr)] = &[
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"default_transaction_isolation", c"read committed"),
    (c"lock_timeout", c"1s"),
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    (c"transaction_timeout", c"0"),
];

fn interval() -> Option<Duration> {
    Some(Duration::from_secs(settings::REFRESH_INTERVAL.get() as u64)).filter(|own| !own.is_zero())
}

/// The launcher's life.
pub fn launch() -> ! {
    loop {
        let rested: Instant = Instant::now();
        while let Some(left) = interval()
            .unwrap_or(Duration::MAX)
            .checked_sub(rested.elapsed())
        {
            background::wait(left);
        }
        match background::transaction(background::databases) {
            Ok(databases) => databases
                .into_iter()
                .take_while(|_| interval().is_some())
                .for_each(supervise),
            Err(why) => report::warning(&failure("monom could not list the databases").detail(why)),
        }
    }
}

fn supervise(database: Oid) {
    let Some(worker) = Worker::start(database) else {
        return report::warning(
            &failure("monom could not start a worker")
                .hint("You might need to increase max_worker_processes."),
        );
    };
    loop {
        background::wait(WATCH_INTERVAL);
        match worker.status() {
            Status::Starting => {}
            Status::Ended => return,
            Status::Running { pid } => {
                let locks: Locks = Locks::now();
                if interval().is_none() || locks.is_claimed(database) {
                    worker.terminate();
                } else if locks.is_in_the_way(pid) {
                    worker.cancel();
                }
            }
        }
    }
}

/// A worker's life, in its database.
pub fn visit() {
    WORKER_SETTINGS
        .iter()
        .for_each(|(name, value)| background::set(name, value));
    let trained = || match store::table("models") {
        Some(_) if !background::is_read_only() => {
            store::trained_relations().map_err(|error| error.message)
        }
        _ => Ok(Vec::new()),
    };
    match background::transaction(trained).flatten() {
        Ok(relations) => relations.into_iter().for_each(refresh_as_owner),
        Err(why) => {
            report::warning(&failure("monom could not list a database's models").detail(why))
        }
    }
}

fn refresh_as_owner(relation: Oid) {
    let mut name: String = format!("OID {}", relation.to_u32());
    let outcome: Result<bool, String> = background::transaction(|| {
        let Some(class) = catalog::class(relation) else {
            return Ok(false);
        };
        let parts: [String; 3] = [
            background::database_name(),
            catalog::schema_name(relation),
            catalog::relation_name(relation),
        ];
        name = parts.join(".");
        background::report_activity(&format!("monom: refreshing {name}"));
        // Nobody is waiting for the result, so one thread will do.
        session::restricted(class.owner, READ_SETTINGS, || {
            refresh::refresh(relation, Some(1))
        })
        .map_err(|error| session::raise(&error))
    })
    .flatten();
    match outcome {
        Ok(true) => report::log(&format!("monom retrained the model of \"{name}\"")),
        Ok(false) => {}
        Err(why) => report::warning(&refresh::failure(&name, why)),
    }
}

fn failure(message: &str) -> Error {
    Error::new(Cause::Internal, message)
}
