//! The learned estimate must reach every kind of scan, and the joins above it.

use monom_pg_test::{Connection, Server, q_error, rows_of};

use crate::support::shop::postgres_rows;

/// Three perfectly correlated conditions. 600 rows pass, and PostgreSQL expects 1.
const FILTER: &str = "a = 7 AND b = 7 AND c = 7";

fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("planning");
    db.run(
        "CREATE TABLE t AS SELECT i AS id, i % 50 AS a, i % 50 AS b, i % 50 AS c, i % 7 AS d FROM generate_series(1, 30000) i;
         CREATE TABLE other AS SELECT i AS id, i % 7 AS d FROM generate_series(1, 30000) i;
         ANALYZE;
         SELECT monom_train('t', queries => 500, epochs => 2)",
    );
    db
}

#[track_caller]
fn assert_near(estimate: f64, truth: f64) {
    assert!(
        q_error(estimate, truth) < 1.25,
        "{estimate} rows for {truth}"
    );
}

#[test]
fn a_new_connection_plans_with_the_model_and_off_is_postgres() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("CREATE INDEX ON t (a, b); CREATE INDEX ON other (id)");
    let query = format!("SELECT * FROM t JOIN other USING (id) WHERE {FILTER}");
    assert_near(server.connect("planning").planned_rows(&query), 600.0);

    db.run("SET monom.enabled = off");
    let off = db.plan(&query);
    db.run("RESET monom.enabled; SELECT monom_drop('t')");
    assert_eq!(off, server.connect("planning").plan(&query));
    assert_eq!(off["Plan Rows"], 1);
}

#[test]
fn every_kind_of_scan_gets_the_estimate() {
    let server = Server::start();
    let mut db = trained(&server);
    let query = format!("SELECT a FROM t WHERE {FILTER}");
    assert_near(rows_of(&db.plan(&query), "Seq Scan"), 600.0);

    db.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0");
    let plan = db.plan(&query);
    assert_near(rows_of(&plan, "Gather"), 600.0);
    assert_near(rows_of(&plan, "Seq Scan"), 600.0 / 2.4);
    assert_eq!(db.true_rows(&query), 600.0);

    db.run("RESET ALL; SET enable_seqscan = off; SET enable_indexscan = off; CREATE INDEX both_columns ON t (a, b)");
    let plan = db.plan(&query);
    assert_near(rows_of(&plan, "Bitmap Heap Scan"), 600.0);
    assert_near(rows_of(&plan, "Bitmap Index Scan"), 600.0);
    let plan = db.plan("SELECT * FROM t WHERE (a = 7 AND b = 7) OR (a = 9 AND b = 9)");
    assert_near(rows_of(&plan, "Bitmap Heap Scan"), 1200.0);

    db.run("RESET enable_indexscan; SET enable_bitmapscan = off");
    assert_near(rows_of(&db.plan(&query), "Index Scan"), 600.0);
    assert_near(
        rows_of(
            &db.plan("SELECT a FROM t WHERE a = 7 AND b = 7"),
            "Index Only Scan",
        ),
        600.0,
    );

    db.run("RESET enable_bitmapscan; DROP INDEX both_columns");
    for index in ["hash (a)", "brin (a, b)", "btree (b) WHERE a = 7"] {
        db.run(&format!("BEGIN; CREATE INDEX ON t USING {index}"));
        let plan = db.plan(&query);
        assert_ne!(plan["Node Type"], "Seq Scan", "{index}");
        assert_near(plan["Plan Rows"].as_f64().unwrap(), 600.0);
        db.run("ROLLBACK");
    }
}

#[test]
fn a_parameterised_scan_divides_the_estimate_among_its_loops() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run(
        "CREATE INDEX ON t (d); SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off;
         SET enable_bitmapscan = off; SET enable_material = off; SET enable_seqscan = off; SET jit = off",
    );
    let plan = db.plan(&format!(
        "SELECT * FROM other o LEFT JOIN t ON t.d = o.d AND {FILTER} WHERE o.id = 3"
    ));
    assert_near(rows_of(&plan, "Index Scan"), 600.0 / 7.0);
}

#[test]
fn a_better_estimate_changes_the_plan() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("CREATE TABLE few AS SELECT * FROM other LIMIT 40; ANALYZE few");
    let query = format!("SELECT * FROM t JOIN few USING (id) WHERE {FILTER}");
    assert_eq!(db.plan(&query)["Node Type"], "Hash Join");
    let changed = db
        .query("SELECT plan_changed FROM monom_explain($1)", &[&query])
        .unwrap();
    assert!(changed[0].get::<_, bool>(0));
}

#[test]
fn other_clauses_keep_the_selectivity_that_postgres_gives_them() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run(
        "CREATE FUNCTION opaque(integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    );
    for other in [
        "opaque(id) % 3 = 0",
        "a < opaque(d)",
        "repeat(id::text, 2) LIKE '%5'",
        "d < (SELECT max(d) FROM other)",
    ] {
        let selectivity =
            postgres_rows(&mut db, &format!("SELECT * FROM t WHERE {other}")) / 30000.0;
        for condition in [
            format!("{other} AND a < 25 AND b < 25"),
            format!("a < 25 AND b < 25 AND {other}"),
        ] {
            let [both, learned] = [&*condition, "a < 25 AND b < 25"]
                .map(|filter| db.planned_rows(&format!("SELECT * FROM t WHERE {filter}")));
            assert!(
                (both - learned * selectivity).abs() <= 1.0,
                "{condition}: {both} for {learned} * {selectivity}"
            );
        }
    }
}

#[test]
fn a_brin_index_is_costed_on_any_table() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("CREATE INDEX ON other USING brin (id); SET enable_seqscan = off");
    let plan = db.plan(&format!(
        "SELECT * FROM other JOIN t USING (d) WHERE other.id < 50 AND {FILTER}"
    ));
    assert_near(rows_of(&plan, "Seq Scan"), 600.0);
    assert!(rows_of(&plan, "Bitmap Index Scan") > 0.0);
}
