//! Markers, which make a new connection load the library. The extension's SQL script explains them.

use monom_pipeline::error::Result;

use super::tables::{execute, relations};
use crate::pg::Oid;
use crate::pg::spi::Parameter::Relation;

/// Whether a new connection could plan a query on the table, or on a partition, without the library.
pub fn are_missing(relation: Oid) -> Result<bool> {
    Ok(!execute(
        "SELECT monom_internal.unmarked($1) LIMIT 1",
        &[Relation(relation)],
    )?
    .is_empty())
}

/// Whether the table has one that pg_dump writes, as those of 0.1.0 are.
pub fn are_dumped(relation: Oid) -> Result<bool> {
    // pg_dump forbids views, so this cannot ask `monom_internal.markers`.
    let sql =
        "SELECT FROM pg_statistic_ext s JOIN pg_depend ON (classid, objid) = (s.tableoid, s.oid)
               WHERE stxrelid = $1 AND stxnamespace <> 'pg_catalog'::regnamespace
                 AND refobjid = 'monom_internal.marker()'::regprocedure";
    Ok(!execute(sql, &[Relation(relation)])?.is_empty())
}

pub fn add(relation: Oid) -> Result<()> {
    execute(
        "SELECT monom_internal.add_markers($1)",
        &[Relation(relation)],
    )
    .map(drop)
}

pub fn remove_needless(relation: Oid) -> Result<()> {
    execute(
        "SELECT monom_internal.remove_markers($1)",
        &[Relation(relation)],
    )
    .map(drop)
}

/// The tables of which [`are_missing`] holds. That is slow, so it is asked only where in doubt.
pub fn lacking() -> Result<Vec<Oid>> {
    let sql = "SELECT relation::oid FROM (
                 SELECT relation FROM monom_internal.models JOIN pg_class ON oid = relation
                 WHERE current_setting('shared_preload_libraries') !~ '(^|[,/\" ])monom($|[,.\" ])'
                   AND (relkind = 'p' OR oid NOT IN (SELECT relation FROM monom_internal.markers
                                                     WHERE namespace = 'pg_catalog'::regnamespace))
                 OFFSET 0) doubtful
               WHERE EXISTS (SELECT FROM monom_internal.unmarked(relation))";
    relations(sql, &[])
}
