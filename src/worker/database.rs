//! The background worker, which refreshes each model of one database as its table's owner.

use std::ffi::CStr;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::Error;

use crate::functions::training::refresh;
use crate::pg::backend::{background, guc, privileges, session, transaction};
use crate::pg::base::{error_boundary, report};
use crate::pg::{Oid, catalog};
use crate::store::persist::tables;

/// Overrides for settings whose value in a database could stall the worker, or fail each of its transactions.
const WORKER_SETTINGS: &[(&CStr, &CStr)] = &[
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"default_transaction_isolation", c"read committed"),
    (c"lock_timeout", c"1s"),
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    (c"transaction_timeout", c"0"),
];

/// The worker trains on one thread, since nobody is waiting for the result.
const THREADS: i64 = 1;

pub fn run() {
    for (name, value) in WORKER_SETTINGS {
        guc::set(name, value);
    }
    let trained = || {
        if !tables::are_installed() || transaction::is_read_only() {
            return Ok(Vec::new());
        }
        tables::trained_relations().map_err(|error| error.message)
    };
    match background::transaction(trained).flatten() {
        Ok(relations) => relations.into_iter().for_each(refresh_as_owner),
        Err(why) => report::warning(
            &Error::internal("monom could not list a database's models").detail(why),
        ),
    }
}

/// Refreshes one model in a transaction of its own, and logs a retraining or a failure.
fn refresh_as_owner(relation: Oid) {
    let mut name = format!("OID {}", relation.to_u32());
    let was_trained = background::transaction(|| {
        let Some(owner) = catalog::owner(relation) else {
            return false;
        };
        let (database, schema) = (session::database_name(), catalog::schema_name(relation));
        name = format!("{database}.{schema}.{}", catalog::relation_name(relation));
        background::report_activity(&format!("monom: refreshing {name}"));
        let refresh = || refresh::refresh(relation, Some(THREADS));
        privileges::as_role(owner, READ_SETTINGS, refresh)
            .unwrap_or_else(|error| error_boundary::raise(error))
    });
    match was_trained {
        Ok(true) => report::log(&format!("monom retrained the model of \"{name}\"")),
        Ok(false) => {}
        Err(why) => report::warning(&refresh::failure_warning(&name, why)),
    }
}
