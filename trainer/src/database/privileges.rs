//! Prevents other roles' code from running with the privileges of the role that logged in.
//!
//! `monom_train()` runs such code as the table's owner. A client cannot do that safely, because code that runs after
//! `SET ROLE` can reset the role. So the command fails instead of running any.

use anyhow::{Result, bail};
use monom_pipeline::database::{Database, literal};

/// An SQL condition: the code of role `owner` is safe to run. True for a superuser, for the session user, and for a
/// role that the session user is a member of, unless the session user can become a superuser.
const IS_TRUSTED: &str = "(SELECT rolsuper OR rolname = session_user
      OR pg_has_role(session_user, oid, 'MEMBER')
         AND NOT EXISTS (SELECT FROM pg_roles s WHERE s.rolsuper AND pg_has_role(session_user, s.oid, 'MEMBER'))
    FROM pg_roles WHERE oid = owner)";
/// PostgreSQL's `FirstNormalObjectId`: objects with lower OIDs are built in.
const FIRST_NORMAL_OID: u32 = 16384;

/// Formats OIDs as an SQL array constant.
pub fn oid_array(tables: &[u32]) -> String {
    let oids: Vec<String> = tables.iter().map(u32::to_string).collect();
    format!("'{{{}}}'::oid[]", oids.join(","))
}

pub fn have_one_owner(database: &dyn Database, tables: &[u32]) -> Result<bool> {
    let sql = format!(
        "SELECT count(DISTINCT relowner) FROM pg_class WHERE oid = ANY ({})",
        oid_array(tables)
    );
    Ok(database.count(&sql)? <= 1)
}

/// Whether code of the table's owner may run with the user's privileges.
pub fn trusts_owner(database: &dyn Database, table: u32) -> Result<bool> {
    let owner = format!("SELECT relowner AS owner FROM pg_class WHERE oid = {table}");
    Ok(database.count(&format!(
        "SELECT count(*) FROM ({owner}) relation WHERE {IS_TRUSTED}"
    ))? == 1)
}

/// Fails if reading the tables, or only their `named` columns, would run untrusted code. Follows `pg_depend` from the
/// expressions of indexes, extended statistics and the partition key, and from the columns' types, to functions, casts
/// and the constraints of domains that constants are read into.
pub fn refuse_untrusted_code(
    database: &dyn Database,
    tables: &[u32],
    named: Option<&[String]>,
) -> Result<()> {
    let with_expressions = named.is_none() && database.runs_expressions();
    let is_read = named.map_or("true".to_owned(), |names| {
        let literals: Vec<String> = names.iter().map(|name| literal(name)).collect();
        format!("attname::text IN ({})", literals.join(", "))
    });
    // A column whose type is a domain is read as the base type, so that domain's constraints never run.
    let found = database.records(&format!(
        "WITH RECURSIVE used (relation, class, id, is_column_type) AS (
           SELECT attrelid, 'pg_type'::regclass, atttypid, true FROM pg_attribute
           WHERE attrelid = ANY ({tables}) AND attnum > 0 AND NOT attisdropped AND {is_read}
           UNION SELECT indrelid, 'pg_class', indexrelid, false FROM pg_index
           WHERE indrelid = ANY ({tables}) AND indexprs IS NOT NULL AND {with_expressions}
           UNION SELECT stxrelid, 'pg_statistic_ext', oid, false FROM pg_statistic_ext
           WHERE stxrelid = ANY ({tables}) AND {with_expressions}
           UNION SELECT partrelid, 'pg_class', partrelid, false FROM pg_partitioned_table
           WHERE partrelid = ANY ({tables}) AND partnatts = 1 AND partexprs IS NOT NULL AND {with_expressions}
           UNION
           SELECT relation, next.* FROM used
           LEFT JOIN pg_type t ON class = 'pg_type'::regclass AND t.oid = id,
           LATERAL (
             SELECT refclassid::regclass, refobjid, false FROM pg_depend
             WHERE classid = class AND objid = id AND objsubid = 0 AND t.typtype IS DISTINCT FROM 'd'
               AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_type'::regclass)
             UNION ALL SELECT class, t.typbasetype, is_column_type WHERE t.typtype = 'd'
             UNION ALL SELECT class, atttypid, false FROM pg_attribute WHERE attrelid = t.typrelid
             UNION ALL SELECT 'pg_proc', castfunc, false FROM pg_cast WHERE t.oid IN (castsource, casttarget)
           ) next WHERE id >= {FIRST_NORMAL_OID}),
         code (relation, object, owner) AS (
           SELECT relation, pg_describe_object(class, id, 0), proowner
           FROM used JOIN pg_proc p ON class = 'pg_proc'::regclass AND p.oid = id
           WHERE prolang NOT IN (SELECT oid FROM pg_language WHERE lanname IN ('internal', 'c'))
           UNION ALL
           SELECT relation, 'the constraints of domain ' || id::regtype::text, typowner
           FROM used JOIN pg_type t ON class = 'pg_type'::regclass AND t.oid = id
           WHERE NOT is_column_type AND EXISTS (SELECT FROM pg_constraint WHERE contypid = id AND contype = 'c'))
         SELECT relation::regclass, object, owner::regrole, quote_ident(session_user)
         FROM code WHERE NOT {IS_TRUSTED} ORDER BY 1, 2 LIMIT 1",
        tables = oid_array(tables)
    ))?;
    if let [Some(table), Some(object), Some(owner), Some(user)] = &found.concat()[..] {
        bail!(
            "reading {table} would run code of role {owner} with the rights of role {user}\n\
             DETAIL:  It uses {object}.\n\
             HINT:  Connect as {owner}, name other columns with --columns, or use the SQL functions, \
             which act as the table's owner."
        );
    }
    Ok(())
}
