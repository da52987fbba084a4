//! After DDL on one column, the model keeps serving the others. A notice names whatever it stops serving, and
//! `monom_refresh()` repairs that.

use monom_pg_test::{Connection, Run, Server};

use crate::support::estimates::Estimates;
use crate::support::shop::*;

const SCHEMA: &str = "
    DROP SCHEMA public CASCADE; CREATE SCHEMA public;
    CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad'); CREATE TYPE pair AS (n int, m int);
    CREATE DOMAIN small AS int;
    CREATE FUNCTION half(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n / 2; END';
    CREATE TABLE rows AS
    SELECT n AS a, n AS b, n AS c, (CASE n % 2 WHEN 0 THEN 'N' ELSE 'n' END || n)::varchar(9) AS note,
           (enum_range(NULL::mood))[1 + n % 3] AS mood, ROW(n, n)::pair AS pair, n::small AS size
    FROM generate_series(0, 9) n, generate_series(0, n * 4);";
const PLAIN: &str = "CREATE TABLE sales AS TABLE rows";
const PARTITIONED: &str = "
    CREATE TABLE sales (LIKE rows) PARTITION BY RANGE (b);
    CREATE TABLE sales_low PARTITION OF sales FOR VALUES FROM (0) TO (5);
    CREATE TABLE sales_rest PARTITION OF sales DEFAULT;
    INSERT INTO sales TABLE rows";
const COLUMNS: &str = "ARRAY['a', 'b', 'c', 'note', 'mood', 'pair', 'size', 'half(c)']";

/// A filter on columns that no migration touches.
const UNTOUCHED_FILTER: &str = "a = 7 AND b = 7";

/// Creates a database with the extension in its own schema, so that `public` can be dropped.
fn database(server: &Server) -> Connection {
    let mut db = server.create_plain_database("shop");
    db.run(
        "CREATE SCHEMA tools; CREATE EXTENSION monom SCHEMA tools;
         ALTER DATABASE shop SET search_path = public, tools",
    );
    server.connect("shop")
}

/// Trains a new table `sales`, and returns a connection that has used every column of its model.
fn train_sales(server: &Server, db: &mut Connection, table: &str) -> Connection {
    db.run(&format!(
        "{SCHEMA} {table}; ANALYZE sales; SELECT monom_train('sales', {COLUMNS}, {QUICK})"
    ));
    db.take_notices();
    let mut user = server.connect("shop");
    user.assert_exact(&format!(
        "sales WHERE {UNTOUCHED_FILTER} AND c = 7 AND note = 'n7' AND mood = 'calm' AND pair = '(7,7)'::pair
           AND size = 7 AND half(c) = 3"
    ));
    user
}

fn falls_back(db: &mut Connection, source: &str) -> bool {
    !db.fallback_reasons(&format!("SELECT FROM {source}"))
        .is_empty()
}

fn has_notice_of(db: &mut Connection, table: &str) -> bool {
    let notices = db.take_notices();
    let mut ours = notices
        .iter()
        .filter(|notice| !notice.message.starts_with("drop cascades"));
    ours.any(|notice| notice.severity == "NOTICE" && notice.message.contains(table))
}

/// What must become of a filter on the column that a migration changes.
#[derive(Clone, Copy)]
enum Filter {
    Served(&'static str),
    /// The filter is still served, or else falls back with a notice until a refresh.
    Repaired(&'static str),
    /// The column or expression no longer exists.
    Gone,
}
use Filter::{Gone, Repaired, Served};

/// Runs each migration on a newly trained table, and checks its filter before and after a refresh.
fn check_migrations(table: &str, migrations: &[(&str, Filter)]) {
    let server = server(&[]);
    let mut db = database(&server);
    for &(ddl, filter) in migrations {
        println!("{ddl}");
        let user = train_sales(&server, &mut db, table);
        db.run(&format!("DROP TABLE rows; {ddl}"));
        let is_announced = has_notice_of(&mut db, "sales");
        let mut users = [user, server.connect("shop")];
        for user in &mut users {
            user.assert_exact(&format!("sales WHERE {UNTOUCHED_FILTER}"));
            match filter {
                Served(filter) => {
                    user.assert_exact(&format!("sales WHERE {filter}"));
                    assert!(!is_announced, "nothing was switched off");
                }
                Repaired(filter) if falls_back(user, &format!("sales WHERE {filter}")) => {
                    assert!(is_announced, "{filter} was switched off in silence");
                }
                Repaired(filter) => user.assert_exact(&format!("sales WHERE {filter}")),
                Gone => {}
            }
        }

        // Once for the migration, and once more from the options that the model has stored.
        for change in ["SELECT", "UPDATE sales SET a = a; ANALYZE sales"] {
            db.run(&format!("{change}; SELECT pg_stat_force_next_flush()"));
            db.run("CALL monom_refresh()");
            assert_eq!(warnings(&mut db), []);
            assert_eq!(state(&mut db, "sales"), "ready");
            for user in &mut users {
                user.assert_exact(&format!("sales WHERE {UNTOUCHED_FILTER}"));
                if let Served(filter) | Repaired(filter) = filter {
                    user.assert_exact(&format!("sales WHERE b > 2 AND {filter}"));
                }
                assert_eq!(warnings(user), []);
            }
        }
    }
}

const SWAP: &str = "ALTER TABLE sales RENAME c TO x; ALTER TABLE sales RENAME note TO c; ALTER TABLE sales RENAME x TO note";

#[test]
fn a_renamed_column_is_served_under_its_new_name() {
    check_migrations(
        PLAIN,
        &[
            (
                "ALTER TABLE sales RENAME note TO memo",
                Served("memo = 'n7'"),
            ),
            (
                "ALTER TABLE sales RENAME c TO \"C c\"",
                Served("half(\"C c\") = 3"),
            ),
            (SWAP, Served("c = 'n7' AND half(note) = 3")),
        ],
    );
}

#[test]
fn a_dropped_column_leaves_the_others_served() {
    check_migrations(
        PLAIN,
        &[
            ("ALTER TABLE sales DROP note", Gone),
            ("ALTER TABLE sales DROP c", Gone),
            ("DROP TYPE mood CASCADE", Gone),
            ("DROP TYPE pair CASCADE", Gone),
            ("DROP DOMAIN small CASCADE", Gone),
            ("DROP FUNCTION half", Gone),
        ],
    );
}

#[test]
fn a_retyped_column_is_never_answered_from_its_old_values() {
    check_migrations(
        PLAIN,
        &[
            (
                "ALTER TABLE sales ALTER note TYPE text",
                Repaired("note = 'n7'"),
            ),
            (
                "ALTER TABLE sales ALTER note TYPE varchar(20)",
                Served("note = 'n7'"),
            ),
            (
                "ALTER TABLE sales ALTER note TYPE varchar(9) COLLATE \"POSIX\"",
                Repaired("note < 'n'"),
            ),
            (
                "ALTER TABLE sales ALTER size TYPE bigint",
                Repaired("size = 7"),
            ),
            (
                "ALTER TABLE sales ALTER c TYPE int USING 9 - c",
                Repaired("c = 2"),
            ),
            (
                "ALTER TABLE sales ALTER c TYPE int USING 9 - c",
                Repaired("half(c) = 1"),
            ),
            (
                "ALTER TABLE sales ALTER c TYPE text, ALTER mood TYPE text",
                Repaired("c = '7' AND mood = 'calm'"),
            ),
            ("ALTER TABLE sales ALTER note TYPE json USING '1'", Gone),
        ],
    );
}

#[test]
fn a_change_to_a_type_or_function_is_served_or_announced() {
    check_migrations(
        PLAIN,
        &[
            (
                "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
                Repaired("mood = 'blue'"),
            ),
            ("ALTER TYPE mood RENAME TO temper", Repaired("mood = 'sad'")),
            (
                "ALTER TYPE pair ADD ATTRIBUTE extra int",
                Repaired("pair > '(6,9,)'::pair"),
            ),
            (
                "ALTER TYPE pair DROP ATTRIBUTE n",
                Repaired("pair = '(7)'::pair"),
            ),
            (
                "ALTER DOMAIN small ADD CHECK (VALUE < 5) NOT VALID",
                Repaired("size = 7"),
            ),
            (
                "ALTER FUNCTION half RENAME TO semi",
                Repaired("semi(c) = 3"),
            ),
        ],
    );
}

#[test]
fn a_partitioned_table_migrates_like_any_other() {
    check_migrations(
        PARTITIONED,
        &[
            (SWAP, Served("c = 'n7' AND half(note) = 3")),
            ("ALTER TABLE sales DROP c", Gone),
            (
                "ALTER TABLE sales ALTER size TYPE bigint",
                Repaired("size = 7"),
            ),
            (
                "ALTER TABLE sales ALTER c TYPE int USING 9 - c",
                Repaired("c = 2"),
            ),
        ],
    );
}

#[test]
fn a_new_column_does_not_inherit_the_values_of_its_namesake() {
    let server = server(&[]);
    let mut db = database(&server);
    let user = train_sales(&server, &mut db, PLAIN);
    db.run("ALTER TABLE sales DROP c; ALTER TABLE sales ADD c int DEFAULT 0");
    let mut copy = restored_copy(&server);
    for mut user in [user, server.connect("shop"), server.connect("copy")] {
        user.run("SET search_path = public, tools");
        user.assert_exact(&format!("sales WHERE {UNTOUCHED_FILTER}"));
        assert!(falls_back(&mut user, "sales WHERE c = 0"));
        assert!(falls_back(&mut user, "sales WHERE half(c) = 0"));
    }
    assert_eq!(warnings(&mut copy), []);
}

/// Restores a dump of `shop` into the new database `copy`, and connects to it.
fn restored_copy(server: &Server) -> Connection {
    server
        .command("pg_dump", "shop")
        .arg("--file=dump")
        .succeed();
    let mut copy = server.create_plain_database("copy");
    server
        .command("psql", "copy")
        .args(["--set=ON_ERROR_STOP=1", "--file=dump"])
        .succeed();
    copy.run("SET search_path = public, tools; ANALYZE sales");
    copy
}

#[test]
fn dumps_and_exports_follow_a_migration() {
    let server = server(&[]);
    let mut db = database(&server);
    train_sales(&server, &mut db, PLAIN);
    db.run(&format!(
        "{SWAP}; ALTER TABLE sales DROP mood; ALTER TABLE sales ALTER size TYPE small USING 9 - size"
    ));
    let mut copy = restored_copy(&server);
    let file = export(&mut db, "sales");
    import(&mut db, "sales", &file).unwrap();
    for db in [&mut copy, &mut db] {
        db.assert_exact(&format!(
            "sales WHERE {UNTOUCHED_FILTER} AND c = 'n7' AND half(note) = 3"
        ));
        if !falls_back(db, "sales WHERE size = 2") {
            db.assert_exact("sales WHERE size = 2");
        }
    }
    copy.run("CALL monom_refresh()");
    copy.assert_exact("sales WHERE size = 2 AND b = 7");
}

#[test]
fn joins_outlive_a_migration_or_are_repaired_by_a_refresh() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let mut user = server.connect("shop");
    assert_all_learned(&mut user);
    db.run("ALTER TABLE orders DROP note, ALTER mood TYPE text; ALTER TABLE customers RENAME id TO key");
    let join = JOIN.replace("= id", "= key");
    assert_learned(&mut user, &join);
    assert_learned(&mut server.connect("shop"), &join);
    assert_eq!(
        db.column::<String>("SELECT condition FROM monom_joins"),
        ["orders.customer = customers.key"]
    );
    db.run("CALL monom_refresh()");
    assert_learned(&mut user, &join);

    db.take_notices();
    db.run("ALTER TABLE orders ALTER customer TYPE bigint; ALTER TABLE customers ALTER key TYPE bigint");
    assert!(has_notice_of(&mut db, "orders"));
    assert_learned(&mut user, SCAN);
    db.run("CALL monom_refresh()");
    assert_learned(&mut user, &join);

    db.run("ALTER TABLE orders DROP customer");
    assert_learned(&mut user, SCAN);
    db.run("CALL monom_refresh()");
    db.run(&train("orders"));
    assert_eq!(stored_counts(&mut db), [2, 0, 2]);
    assert_eq!((warnings(&mut db), warnings(&mut user)), (vec![], vec![]));
}

#[test]
fn a_migration_that_is_rolled_back_leaves_everything_served() {
    let server = server(&[]);
    let mut db = database(&server);
    let mut user = train_sales(&server, &mut db, PLAIN);
    for ddl in [
        SWAP,
        "ALTER TABLE sales DROP c",
        "ALTER TABLE sales ALTER c TYPE int USING 9 - c",
        "ALTER TYPE mood RENAME VALUE 'calm' TO 'mild'",
        "DROP FUNCTION half; DROP TYPE mood CASCADE",
    ] {
        db.run(&format!("BEGIN; {ddl}; TABLE monom_models; ROLLBACK"));
        for db in [&mut db, &mut user] {
            db.assert_exact("sales WHERE c = 7 AND half(c) = 3 AND mood = 'calm'");
            assert_eq!(state(db, "sales"), "ready", "{ddl}");
        }
    }
}

#[test]
fn a_refresh_learns_no_other_columns_once_the_named_ones_are_gone() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(&format!(
        "CREATE TABLE t AS TABLE orders; SELECT monom_train('t', '{{a}}', {QUICK});
         ALTER TABLE t DROP a; INSERT INTO t TABLE t"
    ));
    db.take_notices();
    db.run("CALL monom_refresh()");
    let warnings = format!("{:?}", warnings(&mut db));
    assert!(warnings.contains("None of the columns"), "{warnings}");
    assert!(!db.learned_columns("t").contains(&"note".to_owned()));
}
