//! `ALTER EXTENSION monom UPDATE` from earlier releases, starting from a dump that release 0.1.0 itself made.
//! `scripts/update.sh` records that dump, and updates a cluster in which the release has run.

use monom_pg_test::{Connection, Run, Server, checkout};

use crate::support::shop::*;

const OLD_EXTENSION: &str = "CREATE EXTENSION monom VERSION '0.1.0'";
const UPDATE: &str = "ALTER EXTENSION monom UPDATE";

/// Creates a database of alice's, in which she runs `before` and then restores the dump of 0.1.0.
fn restored(server: &Server, database: &str, before: &str, option: &str) -> Connection {
    let mut db = empty_database_of(server, database, "alice");
    db.run(before);
    server
        .command("pg_restore", database)
        .args(["--username=alice", "--dbname", database, option])
        .arg(checkout().join("pg_test/update/0.1.0.dump"))
        .succeed();
    db.run("ANALYZE app.customers, app.orders, app.events");
    db
}

/// Calls a procedure of `checks.sql` on a new connection.
#[track_caller]
fn check(server: &Server, database: &str, call: &str) {
    let mut db = server.connect_as(database, "alice");
    db.run(include_str!("../../../update/checks.sql"));
    db.run(&format!("CALL pg_temp.{call}"));
}

fn catalog(db: &mut Connection) -> Vec<String> {
    db.column(include_str!("../../../update/catalog.sql"))
}

#[track_caller]
fn assert_schema_is_free_of_monom(server: &Server, database: &str) {
    let mut pg_dump = server.command("pg_dump", database);
    let dump = pg_dump.args(["--schema=app", "--schema-only"]).succeed();
    assert!(!dump.stdout.contains("monom"), "{}", dump.stdout);
}

#[test]
fn a_dump_of_the_release_restores_into_this_version() {
    let server = server(&[]);
    for (database, option) in [("serial", "--single-transaction"), ("parallel", "--jobs=3")] {
        let mut db = restored(&server, database, "SELECT", option);
        check(&server, database, "check_estimates(is_updated => true)");
        db.run("CALL monom_refresh()");
        check(&server, database, "check_markers()");
        assert_schema_is_free_of_monom(&server, database);
    }
}

#[test]
fn the_old_extension_serves_under_this_library_and_updates_to_a_new_one() {
    let server = server(&[]);
    let mut db = restored(&server, "shop", OLD_EXTENSION, "--exit-on-error");
    check(&server, "shop", "check_estimates(is_updated => false)");
    db.run(
        "CREATE TABLE app.unlearned (a int);
         CREATE STATISTICS app.monom_table_orphan ON (monom_internal.marker()) FROM app.unlearned",
    );
    let mut open = server.connect_as("shop", "alice");
    let scan = SCAN.replace("orders", "app.orders");
    assert_learned(&mut open, &scan);

    db.run(UPDATE);
    assert_eq!(warnings(&mut db), []);
    assert_eq!(
        db.value::<String>("SELECT extversion FROM pg_extension WHERE extname = 'monom'"),
        env!("CARGO_PKG_VERSION")
    );
    check(&server, "shop", "check_estimates(is_updated => true)");
    check(&server, "shop", "check_markers()");
    assert_schema_is_free_of_monom(&server, "shop");
    assert_learned(&mut open, &scan);

    let mut fresh = empty_database_of(&server, "fresh", "alice");
    fresh.run("CREATE EXTENSION monom");
    assert_eq!(catalog(&mut db), catalog(&mut fresh));
}

#[test]
fn the_releases_models_migrate_and_refresh_like_new_ones() {
    let server = server(&[]);
    let mut db = restored(&server, "shop", OLD_EXTENSION, "--exit-on-error");
    db.run(&format!("{UPDATE}; SET search_path = app, public"));
    db.run("ALTER TABLE orders DROP mood; ALTER TABLE orders RENAME note TO memo");
    let query = "SELECT * FROM orders WHERE lower(memo) = 'note 7' AND a = 7";
    assert_learned(&mut db, query);
    db.run(CHANGE);
    db.run("CALL monom_refresh()");
    assert_eq!(state(&mut db, "orders"), "ready");
    assert_learned(&mut db, query);
    assert_learned(&mut db, JOIN);
}

#[test]
fn a_superusers_update_runs_no_code_of_an_owner_as_the_superuser() {
    let server = server(&[]);
    let mut alice = restored(&server, "shop", OLD_EXTENSION, "--exit-on-error");
    alice.run(
        "CREATE OR REPLACE FUNCTION app.half(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
         BEGIN
             IF current_user <> 'alice' THEN RAISE WARNING 'run by %', current_user; END IF;
             RETURN n / 2;
         END $$",
    );
    let mut admin = server.connect("shop");
    // The release stored no parsed expressions, so the update has to parse them.
    admin.run("UPDATE monom_internal.models SET binding = (binding::jsonb - 'resolved')::text");
    admin.run(UPDATE);
    assert_eq!(warnings(&mut admin), []);
    check(&server, "shop", "check_estimates(is_updated => true)");
}

#[test]
fn an_update_that_is_rolled_back_leaves_the_old_extension_serving() {
    let server = server(&[]);
    let mut db = restored(&server, "shop", OLD_EXTENSION, "--exit-on-error");
    let before = catalog(&mut db);
    db.run(&format!("BEGIN; {UPDATE}"));
    assert_ne!(catalog(&mut db), before);
    db.run("ROLLBACK");
    assert_eq!(catalog(&mut db), before);
    check(&server, "shop", "check_estimates(is_updated => false)");
}

#[test]
fn a_database_at_0_2_0_works_under_this_library_and_updates_to_a_new_one() {
    let server = server(&[]);
    let mut db = restored(
        &server,
        "shop",
        "CREATE EXTENSION monom VERSION '0.2.0'",
        "--exit-on-error",
    );
    db.run("SET search_path = app, public");
    for step in ["SELECT", UPDATE] {
        db.run(step);
        check(&server, "shop", "check_estimates(is_updated => true)");
        db.run(&format!("CREATE TABLE more AS TABLE orders; {} ALTER TABLE more ALTER a TYPE bigint; DROP TABLE more", train("more")));
        db.run("CALL monom_refresh()");
        check(&server, "shop", "check_markers()");
        assert_eq!(warnings(&mut db), []);
    }
    db.run("RESET search_path");
    let mut fresh = empty_database_of(&server, "fresh", "alice");
    fresh.run("CREATE EXTENSION monom");
    assert_eq!(catalog(&mut db), catalog(&mut fresh));
}

#[test]
fn grant_and_revoke_accept_the_old_argument_lists_of_the_training_functions() {
    // Release 0.1.0 had no last argument `size`.
    let options =
        "text[], text, text, text, text, float8, float8, int, int, int, int, int, int, int";
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run("CREATE ROLE bob; REVOKE ALL ON FUNCTION monom_train, monom_train_joins FROM PUBLIC");
    for (name, old_arguments) in [
        ("monom_train", format!("regclass, text[], {options}")),
        ("monom_train_joins", format!("text[], {options}")),
    ] {
        let may_execute =
            format!("SELECT has_function_privilege('bob', '{name}'::regproc::oid, 'EXECUTE')");
        for keyword in ["FUNCTION", "ROUTINE"] {
            let object = format!("{keyword} {name}({old_arguments})");
            db.run(&format!("GRANT EXECUTE ON {object} TO bob"));
            assert!(db.value::<bool>(&may_execute), "{object}");
            db.run(&format!("REVOKE EXECUTE ON {object} FROM bob"));
            assert!(!db.value::<bool>(&may_execute), "{object}");
        }
    }
    assert_eq!(warnings(&mut db), []);
}

#[test]
fn this_version_installs_from_one_script_that_writes_to_no_catalog() {
    let script = checkout().join(format!("sql/monom--{}.sql", env!("CARGO_PKG_VERSION")));
    let script = std::fs::read_to_string(script).unwrap();
    for write in ["UPDATE pg_", "INSERT INTO pg_", "DELETE FROM pg_"] {
        assert!(!script.contains(write), "{write}");
    }
}
