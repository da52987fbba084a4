//! Corrections that watching remembers for unmodelled relations and clauses, such as functions and recursive CTEs.

use monom_pg_test::{Connection, plan_nodes, q_error, rows_of};

use crate::support::shop::train;
use crate::support::watch::*;

const FUNCTIONS: &str = "
    CREATE FUNCTION numbers(n int) RETURNS SETOF int ROWS 10 LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(1, n); END';
    CREATE FUNCTION is_rare(id int) RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN id % 100 = 0; END';";

fn function_rows(db: &mut Connection, query: &str) -> Vec<f64> {
    let plan = db.plan(query);
    let scans = plan_nodes(&plan)
        .into_iter()
        .filter(|node| node["Node Type"] == "Function Scan");
    scans
        .map(|scan| scan["Plan Rows"].as_f64().unwrap())
        .collect()
}

#[test]
fn a_small_recursive_cte_uses_the_index_by_its_fifth_run() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(
        "CREATE TABLE nodes AS SELECT n AS id, CASE WHEN n > 59990 THEN 700 ELSE 1 + abs(hashint4(n)) % 200 END AS above
         FROM generate_series(1, 60000) n;
         ALTER TABLE nodes ADD PRIMARY KEY (id); CREATE INDEX ON nodes (above); ANALYZE nodes",
    );
    let query = "WITH RECURSIVE tree AS (SELECT id FROM nodes WHERE id = 700 UNION ALL SELECT n.id FROM nodes n JOIN tree t ON n.above = t.id)
                 SELECT above FROM tree JOIN nodes USING (id)";
    db.run(&format!("PREPARE walk AS {query}"));
    let reads_all = |db: &mut Connection| db.plan("EXECUTE walk").to_string().contains("Seq Scan");
    assert!(reads_all(&mut db));
    repeat(&mut db, 4, "EXECUTE walk");
    assert!(!reads_all(&mut db));
    repeat(&mut db, 30, query);
    assert!(q_error(rows_of(&db.plan(query), "CTE Scan"), 11.0) < 2.0);
    assert!(
        watched_statement(&mut db, "RECURSIVE")
            .reason
            .unwrap()
            .contains("factor")
    );
    db.run("SET monom.enabled = off");
    assert!(db.plan(query).to_string().contains("Seq Scan"));
}

#[test]
fn functions_and_unmodelled_clauses_get_a_correction_each_and_stay_monotone() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{EVENTS} {FUNCTIONS} {}", train("events")));
    let twice =
        "SELECT count(*) FROM numbers(20000) n UNION ALL SELECT count(*) FROM numbers(40000) n";
    repeat(&mut db, 4, twice);
    assert_eq!(function_rows(&mut db, twice), [20000.0, 40000.0]);

    let unmodelled = |max: u32| format!("SELECT * FROM events WHERE is_rare(id) AND id <= {max}");
    assert!(db.q_error(&unmodelled(40000)) > 30.0);
    repeat(&mut db, 4, &unmodelled(40000));
    assert!(db.q_error(&unmodelled(40000)) < 1.2 && db.q_error(&unmodelled(10000)) < 1.2);
    let rows: Vec<_> = (0..=100)
        .map(|step| db.planned_rows(&unmodelled(500 * step)))
        .collect();
    assert!(rows.is_sorted(), "{rows:?}");

    db.run(&train("events"));
    assert!(db.q_error(&unmodelled(40000)) > 30.0);

    let mut plain = server.create_plain_database("plain");
    plain.run(FUNCTIONS);
    repeat(&mut plain, 5, twice);
    assert_eq!(function_rows(&mut plain, twice), [10.0, 10.0]);
}

#[test]
fn a_correction_follows_a_change_and_is_dropped_if_it_keeps_changing() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{EVENTS} {FUNCTIONS}"));
    let query = |rows: u32| {
        format!("SELECT count(*) AS sized, (SELECT count(*) FROM events) FROM numbers({rows})")
    };
    for rows in [20000, 200, 20000, 10] {
        repeat(&mut db, 20, &query(rows));
        assert_eq!(function_rows(&mut db, &query(rows)), [f64::from(rows)]);
    }
    repeat(&mut db, 20, &query(20000));
    assert_eq!(function_rows(&mut db, &query(20000)), [10.0]);
    assert!(
        watched_statement(&mut db, "sized")
            .reason
            .unwrap()
            .contains("dropped")
    );
}
