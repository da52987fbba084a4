//! monom works beside other extensions, and leaves alone a database in which it is not installed.

use crate::support::neighbour::load_neighbour;
use crate::support::shop::*;

#[test]
fn a_preloaded_library_leaves_other_databases_and_look_alikes_alone() {
    let server = server(&[("shared_preload_libraries", "monom")]);
    let model: Vec<u8> = trained(&server, "shop")
        .value("SELECT model FROM monom_internal.models WHERE relation = 'orders'::regclass");
    let mut db = server.create_plain_database("plain");
    db.run(TABLES);
    db.run("CREATE SCHEMA monom_internal; CREATE TABLE monom_internal.models (relation regclass PRIMARY KEY, model bytea, binding int)");
    db.execute(
        "INSERT INTO monom_internal.models VALUES ('orders', $1, 0)",
        &[&model],
    )
    .unwrap();
    let mut db = server.connect("plain");
    assert_postgres(&mut db, SCAN);
    assert_postgres(&mut db, JOIN);
    assert_eq!(db.take_notices(), []);
    assert_eq!(db.error("CREATE EXTENSION monom").sqlstate, "42P06");
}

#[test]
fn pg_stat_statements_and_auto_explain_work_in_either_load_order() {
    let server = server(&[
        ("auto_explain.log_min_duration", "0"),
        ("pg_stat_statements.track_planning", "on"),
    ]);
    if !server
        .connect("postgres")
        .value::<bool>("SELECT 'pg_stat_statements' IN (SELECT name FROM pg_available_extensions)")
    {
        return eprintln!("skipped: this PostgreSQL has no contrib modules");
    }
    trained(&server, "shop").run("CREATE EXTENSION pg_stat_statements");
    let others = "pg_stat_statements, auto_explain";
    for libraries in [
        format!("monom, {others}"),
        format!("{others}, monom"),
        others.to_owned(),
    ] {
        server.configure(&[("shared_preload_libraries", &libraries)]);
        server.restart();
        let mut db = server.connect("shop");
        db.run("SELECT pg_stat_statements_reset(); SET auto_explain.log_level = notice; SET auto_explain.log_analyze = on");
        let rows = db.planned_rows(SCAN);
        db.take_notices();
        db.run(SCAN);
        assert!(
            db.take_notices()[0]
                .message
                .contains(&format!(" rows={rows} ")),
            "{libraries}"
        );
        let calls = "SELECT calls FROM pg_stat_statements WHERE query LIKE 'SELECT * FROM orders WHERE a =%'";
        assert_eq!(db.value::<i64>(calls), 1);
        db.run("SET auto_explain.log_nested_statements = on; SET pg_stat_statements.track = 'all'");
        db.run(&format!(
            "{} SELECT monom_explain('{JOIN}', true), monom_estimate('{SCAN}')",
            train("orders")
        ));
        assert_all_learned(&mut db);
    }
}

#[test]
fn rows_that_another_extension_gives_a_join_are_kept() {
    let server = server(&[]);
    trained(&server, "shop");
    let three = JOIN.replace(" WHERE", " JOIN (VALUES (1), (2)) pair ON true WHERE");
    let neighbour = load_neighbour(&server);
    for libraries in [
        format!("{neighbour}; LOAD 'monom'"),
        format!("LOAD 'monom'; {neighbour}"),
    ] {
        let mut db = server.connect("shop");
        db.run(&libraries);
        assert_learned(&mut db, JOIN);
        db.run("SET neighbour.join_rows = 77777; SET join_collapse_limit = 1");
        assert_eq!(db.planned_rows(JOIN), 77777.0);
        assert_eq!(db.planned_rows(&three), 2.0 * 77777.0);
    }
}

#[test]
fn the_placeholder_of_postgres_fdw_is_an_unknown_value() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let rows = db.planned_rows("SELECT * FROM orders WHERE ((SELECT null::integer)::integer) = a");
    assert_eq!(rows, 100.0);
    for filter in [
        "a < ((SELECT null::integer)::integer)",
        "note = ((SELECT null::text)::text)",
    ] {
        assert_postgres(&mut db, &format!("SELECT * FROM orders WHERE {filter}"));
    }
}
