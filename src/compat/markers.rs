//! Markers, which make a new backend load the library where it is not preloaded.
//!
//! A marker is an extended statistics object on a trained table, whose expression calls one of our functions. The
//! planner simplifies that expression when it opens the table, and so loads the library in time for the first query.
//! The SQL script decides which tables need a marker, and calls back here to write it.

use monom_pipeline::error::Result;

use crate::pg::fmgr::spi::Parameter::Relation;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, lock_as_owner};
use crate::store::persist::tables::{execute, query_oids};

/// Whether a new backend could plan a query on the table, or on one of its partitions, without loading the library.
pub fn are_missing(relation: Oid) -> Result<bool> {
    let sql = "SELECT monom_internal.unmarked($1) LIMIT 1";
    Ok(!execute(sql, &[Relation(relation)])?.is_empty())
}

/// Returns the trained tables for which [`are_missing`] holds. That test is slow, so a cheaper filter runs first.
pub fn unmarked_tables() -> Result<Vec<Oid>> {
    let sql = "SELECT relation::oid FROM (
                 SELECT relation FROM monom_internal.models JOIN pg_class ON oid = relation
                 WHERE current_setting('shared_preload_libraries') !~ '(^|[,/\" ])monom($|[,.\" ])'
                   AND (relkind = 'p' OR oid NOT IN (SELECT relation FROM monom_internal.markers
                                                     WHERE namespace = 'pg_catalog'::regnamespace))
                 OFFSET 0) doubtful
               WHERE EXISTS (SELECT FROM monom_internal.unmarked(relation))";
    query_oids(sql, &[])
}

/// Whether the table has a marker that pg_dump writes. Release 0.1.0 made such markers, in the table's own schema.
pub fn are_dumped(relation: Oid) -> Result<bool> {
    Ok(!find(relation, true)?.is_empty())
}

/// Adds the markers that the table and its partitions need and lack.
pub fn add(relation: Oid) -> Result<()> {
    run("SELECT monom_internal.add_markers($1)", relation)
}

/// Removes the markers of the table and its partitions that no model needs, and those that pg_dump would write.
pub fn remove_needless(relation: Oid) -> Result<()> {
    run("SELECT monom_internal.remove_markers($1)", relation)
}

/// Both a marker's function and its support function. To call either, the planner has to load the library.
pub fn do_nothing(_: &Call) -> Result<Reply> {
    Ok(Reply::Nothing)
}

/// `monom_internal.add_marker()`: creates one table's marker. It lives in pg_catalog, which pg_dump leaves out, and is
/// dropped with its table or the extension.
///
/// It is written straight into the catalog: CREATE STATISTICS would wait for VACUUM, and would show in the
/// event triggers that audit or replicate a user's DDL. Its owner is the bootstrap superuser, since any
/// other would need a record in pg_shdepend, which would keep that role from being dropped.
pub fn insert(call: &Call) -> Result<Reply> {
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
    let relation = call.relation()?;
    if lock_and_invalidate(relation) {
        run(sql, relation)?;
    }
    Ok(Reply::Nothing)
}

/// `monom_internal.erase_markers()`: deletes one table's markers straight from the catalog, as [`insert`] explains.
pub fn erase(call: &Call) -> Result<Reply> {
    let sql = "WITH object AS (DELETE FROM pg_statistic_ext WHERE oid = $1),
                    data AS (DELETE FROM pg_statistic_ext_data WHERE stxoid = $1),
                    dependencies AS (DELETE FROM pg_depend WHERE classid = 'pg_statistic_ext'::regclass AND objid = $1),
                    comments AS (DELETE FROM pg_description WHERE classoid = 'pg_statistic_ext'::regclass AND objoid = $1)
               DELETE FROM pg_shdepend WHERE classid = 'pg_statistic_ext'::regclass AND objid = $1
                 AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database())";
    let relation = call.relation()?;
    let markers = find(relation, call.boolean(1) == Some(true))?;
    if !markers.is_empty() && lock_and_invalidate(relation) {
        markers.iter().try_for_each(|&marker| run(sql, marker))?;
    }
    Ok(Reply::Nothing)
}

/// `monom_internal.prepare_marking()` of a database at 0.2.0, whose script writes the markers itself.
pub fn prepare_marking(call: &Call) -> Result<Reply> {
    Ok(Reply::Boolean(lock_and_invalidate(call.relation()?)))
}

/// Keeps a table from being dropped while its markers change, and makes every backend notice the change.
/// Returns false if the table is gone or is not the user's.
fn lock_and_invalidate(relation: Oid) -> bool {
    let is_locked = is_owned(relation) && lock_as_owner(relation).is_ok();
    if is_locked {
        catalog::invalidate(relation);
    }
    is_locked
}

/// Returns the OIDs of a table's markers, or with `only_dumped` of those that pg_dump writes.
fn find(relation: Oid, only_dumped: bool) -> Result<Vec<Oid>> {
    // pg_dump forbids views, so this cannot query `monom_internal.markers`.
    let sql = format!(
        "SELECT s.oid FROM pg_statistic_ext s JOIN pg_depend ON (classid, objid) = (s.tableoid, s.oid)
         WHERE stxrelid = $1 AND NOT ({only_dumped} AND stxnamespace = 'pg_catalog'::regnamespace)
           AND (refclassid, refobjid) = ('pg_proc'::regclass, 'monom_internal.marker()'::regprocedure)"
    );
    query_oids(&sql, &[Relation(relation)])
}

fn run(sql: &str, parameter: Oid) -> Result<()> {
    execute(sql, &[Relation(parameter)]).map(drop)
}
