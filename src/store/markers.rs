//! Markers, which make a new connection load the library. The extension's SQL script explains them.

use monom_pipeline::error::Result;

use super::persist::tables::{execute, relations};
use crate::pg::Oid;
use crate::pg::fmgr::spi::Parameter::Relation;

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
    Ok(!find(relation, true)?.is_empty())
}

pub fn add(relation: Oid) -> Result<()> {
    execute(
        "SELECT monom_internal.add_markers($1)",
        &[Relation(relation)],
    )
    .map(drop)
}

/// Gives one table a marker. It lives in pg_catalog, which pg_dump leaves out, and goes with its table
/// or the extension.
///
/// It is written straight into the catalog: CREATE STATISTICS would wait for VACUUM, and would show in the
/// event triggers that audit or replicate a user's DDL. Its owner is the bootstrap superuser, since any
/// other would need a record in pg_shdepend, which would keep that role from being dropped.
pub fn insert(relation: Oid) -> Result<()> {
    let sql = "WITH added AS (
                 INSERT INTO pg_statistic_ext (oid, stxrelid, stxname, stxnamespace, stxowner, stxstattarget, stxkeys, stxkind, stxexprs)
                 SELECT marker, $1, format('monom_%s_%s', CASE WHEN relispartition THEN 'partition' ELSE 'table' END, marker),
                        'pg_catalog'::regnamespace, 10, 0, '', '{e}', proargdefaults
                 FROM pg_nextoid('pg_statistic_ext', 'oid', 'pg_statistic_ext_oid_index') AS marker, pg_proc template, pg_class marked
                 WHERE template.oid = 'monom_internal.marker_template'::regproc AND marked.oid = $1 AND proargdefaults IS NOT NULL
                 RETURNING tableoid, oid)
               INSERT INTO pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
               SELECT tableoid, oid, 0, catalog, object, 0, 'a'
               FROM added, (VALUES ('pg_class'::regclass, $1), ('pg_proc', 'monom_internal.marker'::regproc)) AS needed (catalog, object)";
    execute(sql, &[Relation(relation)]).map(drop)
}

/// The OIDs of a table's markers, or with `only_dumped` of those that pg_dump writes.
pub fn find(relation: Oid, only_dumped: bool) -> Result<Vec<Oid>> {
    // pg_dump forbids views, so this cannot ask `monom_internal.markers`.
    let sql = format!(
        "SELECT s.oid FROM pg_statistic_ext s JOIN pg_depend ON (classid, objid) = (s.tableoid, s.oid)
         WHERE stxrelid = $1 AND NOT ({only_dumped} AND stxnamespace = 'pg_catalog'::regnamespace)
           AND (refclassid, refobjid) = ('pg_proc'::regclass, 'monom_internal.marker()'::regprocedure)"
    );
    relations(&sql, &[Relation(relation)])
}

/// Deletes a marker from the catalog, for the reasons that [`insert`] gives.
pub fn delete(marker: Oid) -> Result<()> {
    let sql = "WITH object AS (DELETE FROM pg_statistic_ext WHERE oid = $1),
                    data AS (DELETE FROM pg_statistic_ext_data WHERE stxoid = $1),
                    dependencies AS (DELETE FROM pg_depend WHERE classid = 'pg_statistic_ext'::regclass AND objid = $1),
                    comments AS (DELETE FROM pg_description WHERE classoid = 'pg_statistic_ext'::regclass AND objoid = $1)
               DELETE FROM pg_shdepend WHERE classid = 'pg_statistic_ext'::regclass AND objid = $1
                 AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database())";
    execute(sql, &[Relation(marker)]).map(drop)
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
