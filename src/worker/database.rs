//! A worker's life: refreshing each model of one database, as its table's owner.

use std::ffi::CStr;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error};

use crate::functions::training::refresh;
use crate::pg::backend::{background, privileges, role_settings};
use crate::pg::base::{error_boundary, report};
use crate::pg::{Oid, catalog};
use crate::store::persist::tables;

/// A database's own settings for these would stall the worker, or fail its every transaction.
const WORKER_SETTINGS: &[(&CStr, &CStr)] = &[
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"default_transaction_isolation", c"read committed"),
    (c"lock_timeout", c"1s"),
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    (c"transaction_timeout", c"0"),
];

/// Nobody is waiting for the result.
const THREADS: i64 = 1;

pub fn run() {
    WORKER_SETTINGS
        .iter()
        .for_each(|(name, value)| role_settings::set(name, value));
    let trained = || match tables::find("models") {
        Some(_) if !background::is_read_only() => {
            tables::trained_relations().map_err(|error| error.message)
        }
        _ => Ok(Vec::new()),
    };
    match background::transaction(trained).flatten() {
        Ok(relations) => relations.into_iter().for_each(refresh_as_owner),
        Err(why) => report::warning(
            &Error::new(Cause::Internal, "monom could not list a database's models").detail(why),
        ),
    }
}

fn refresh_as_owner(relation: Oid) {
    let mut name = format!("OID {}", relation.to_u32());
    let was_trained = background::transaction(|| {
        let Some(owner) = catalog::owner(relation) else {
            return false;
        };
        name = [
            background::database_name(),
            catalog::schema_name(relation),
            catalog::relation_name(relation),
        ]
        .join(".");
        background::report_activity(&format!("monom: refreshing {name}"));
        privileges::as_role(owner, READ_SETTINGS, || {
            refresh::refresh(relation, Some(THREADS))
        })
        .unwrap_or_else(|error| error_boundary::raise(error))
    });
    match was_trained {
        Ok(true) => report::log(&format!("monom retrained the model of \"{name}\"")),
        Ok(false) => {}
        Err(why) => report::warning(&refresh::failure(&name, why)),
    }
}
