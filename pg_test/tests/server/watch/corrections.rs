//! Corrections that watching remembers for the nodes of a statement's plan.

use monom_pg_test::{Connection, plan_nodes, q_error, rows_of};

use crate::support::shop::{QUICK, train};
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
    db.run("SET monom.watch = off");
    assert!(db.plan(query).to_string().contains("Seq Scan"));
    db.run("RESET monom.watch; SET monom.enabled = off");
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
fn varying_sizes_teach_no_underestimate() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{EVENTS} {FUNCTIONS}"));
    db.run("ALTER FUNCTION numbers ROWS 5000");
    let query =
        |rows: u32| format!("SELECT count(*), (SELECT count(*) FROM events) FROM numbers({rows})");
    repeat(&mut db, 2, &query(20));
    assert_eq!(function_rows(&mut db, &query(20)), [20.0]);
    for _ in 0..3 {
        db.run(&query(40000));
        repeat(&mut db, 7, &query(20));
        assert!(function_rows(&mut db, &query(20))[0] >= 5000.0);
    }
}

/// Returns the Q-error of the first node of a type after some runs of a query, of which EXPLAIN ANALYZE is the last.
fn q_error_after(db: &mut Connection, runs: usize, query: &str, node_type: &str) -> f64 {
    repeat(db, runs, query);
    let plan = db.plan(query);
    let estimate = rows_of(&plan, node_type);
    let sql = format!("EXPLAIN (ANALYZE, FORMAT JSON) {query}");
    let text = db
        .simple_query(&sql)
        .unwrap()
        .iter()
        .find_map(|message| match message {
            postgres::SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        });
    let actual: serde_json::Value = serde_json::from_str(&text.unwrap()).unwrap();
    let nodes = plan_nodes(&actual[0]["Plan"]);
    let node = nodes
        .iter()
        .find(|node| node["Node Type"] == node_type)
        .unwrap();
    q_error(estimate, node["Actual Rows"].as_f64().unwrap())
}

#[test]
fn every_kind_of_node_gets_a_correction_without_a_model() {
    let server = watching_server(&[("enable_nestloop", "off"), ("enable_mergejoin", "off")]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{EVENTS} CREATE TABLE kinds AS SELECT n AS a, n AS b FROM generate_series(0, 49) n;
         CREATE TABLE parts (LIKE events) PARTITION BY HASH (id); CREATE TABLE part0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE part1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1); INSERT INTO parts TABLE events; ANALYZE;
         CREATE TEMP TABLE work AS TABLE events"
    ));
    for (node_type, query) in [
        ("Hash Join", "SELECT FROM events JOIN kinds USING (a, b)".to_owned()),
        ("Hash Join", "SELECT FROM events e WHERE NOT EXISTS (SELECT FROM kinds k WHERE k.a = e.a AND k.b + 0 = e.b + 0 AND k.a + e.c > 0)".to_owned()),
        ("Aggregate", "SELECT FROM events GROUP BY a, b, c".to_owned()),
        ("Aggregate", "SELECT DISTINCT a, b, c FROM events".to_owned()),
        ("Aggregate", "SELECT FROM events GROUP BY id / 10 HAVING sum(a) > 440".to_owned()),
        ("CTE Scan", "WITH t AS MATERIALIZED (TABLE events) SELECT FROM t WHERE a + b = c * 2".to_owned()),
        ("ProjectSet", "SELECT count(*) FROM (SELECT unnest(array_agg(id)) FROM events) t".to_owned()),
        ("SetOp", "SELECT count(*) FROM (SELECT id FROM events EXCEPT SELECT id + 1 FROM events) t".to_owned()),
        ("Seq Scan", format!("SELECT FROM work WHERE {FILTER}")),
        ("Append", format!("SELECT FROM parts WHERE {FILTER}")),
    ] {
        let before = q_error_after(&mut db, 0, &query, node_type);
        let after = q_error_after(&mut db, 3, &query, node_type);
        assert!(before > 4.0 && after < 1.5, "{before} and then {after}: {query}");
    }
}

#[test]
fn a_corrected_join_stays_monotone_and_joins_the_next_refresh() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{EVENTS} CREATE TABLE kinds AS SELECT n AS a, n AS b FROM generate_series(0, 49) n;
         CREATE TABLE sorts AS TABLE kinds; CREATE TABLE types AS TABLE kinds; ANALYZE;
         SELECT monom_train_joins('{{events.a = kinds.a, events.b = sorts.a, events.c = types.a}}', {QUICK});
         SET join_collapse_limit = 1"
    ));
    let query = |max: u32| {
        format!(
            "SELECT FROM events e JOIN kinds k ON k.a = e.a AND k.b + 0 = e.c JOIN sorts s ON s.a = e.b JOIN types t ON t.a = e.c
             WHERE e.id <= {max}"
        )
    };
    assert!(db.q_error(&query(50000)) > 20.0);
    repeat(&mut db, 4, &query(50000));
    let rows: Vec<_> = (1..=50)
        .map(|step| db.planned_rows(&query(1000 * step)))
        .collect();
    assert!(
        rows.is_sorted() && q_error(rows[9], 10000.0) < 1.5,
        "{rows:?}"
    );

    // One filter, three pairs, the whole join, and the join of three tables that was counted on the way.
    db.run("ALTER TABLE kinds ADD c int; UPDATE kinds SET c = 1; UPDATE events SET c = c; SELECT pg_stat_force_next_flush()");
    db.take_notices();
    db.run("CALL monom_refresh()");
    let notices = db.take_notices();
    assert!(
        notices
            .iter()
            .any(|notice| notice.message.ends_with("in the workload: 6")),
        "{notices:#?}"
    );
}

#[test]
fn an_ordered_scan_that_reads_far_is_corrected_under_row_security() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(
        "CREATE TABLE machines AS SELECT n AS id, n / 1000 AS area FROM generate_series(1, 60000) n;
         CREATE TABLE areas AS SELECT n AS area, n > 57 AS is_mine FROM generate_series(0, 60) n;
         ALTER TABLE machines ADD PRIMARY KEY (id); CREATE INDEX ON machines (area); ALTER TABLE areas ADD PRIMARY KEY (area);
         CREATE TABLE shared AS TABLE machines; ALTER TABLE shared ADD PRIMARY KEY (id); CREATE INDEX ON shared (area); ANALYZE;
         CREATE ROLE field; GRANT SELECT ON ALL TABLES IN SCHEMA public TO field;
         ALTER TABLE machines ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON machines USING (area > 57);
         SET ROLE field",
    );
    for query in [
        "SELECT * FROM machines ORDER BY id LIMIT 10",
        "SELECT min(id) FROM machines",
        "SELECT * FROM shared JOIN areas USING (area) WHERE is_mine ORDER BY id LIMIT 10",
    ] {
        let reads_in_order = |db: &mut Connection| {
            let plan = db.plan(query).to_string();
            plan.contains("machines_pkey") || plan.contains("shared_pkey")
        };
        assert!(reads_in_order(&mut db), "{query}");
        repeat(&mut db, 3, query);
        assert!(!reads_in_order(&mut db), "{query}");
    }
}

#[test]
fn an_index_whose_rows_fail_their_recheck_is_given_up() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    // Each block range has one old and one new value, so the index excludes none.
    db.run(
        "CREATE TABLE log AS SELECT CASE n % 4000 WHEN 0 THEN 0 WHEN 1 THEN 200000 ELSE n END AS at, n % 20 AS kind
         FROM generate_series(1, 200000) n;
         CREATE INDEX log_at ON log USING brin (at) WITH (pages_per_range = 32); CREATE INDEX log_kind ON log (kind); ANALYZE",
    );
    let query = "SELECT * FROM log WHERE at BETWEEN 5000 AND 5100 AND kind = 7";
    let reads_brin = |db: &mut Connection| db.plan(query).to_string().contains("log_at");
    assert!(reads_brin(&mut db));
    repeat(&mut db, 3, query);
    assert!(!reads_brin(&mut db));
}

#[test]
fn a_correction_that_a_large_call_has_taught_survives_the_large_calls() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(
        "CREATE TABLE many AS SELECT n AS id, 1 AS a, 1 AS b FROM generate_series(1, 60000) n;
         CREATE TABLE few AS TABLE many LIMIT 15; CREATE INDEX ON many (id); ANALYZE",
    );
    let query = |max: u32| {
        format!(
            "SELECT count(*), (SELECT sum(a) FROM many WHERE id < 9000) FROM many m JOIN few f ON f.id + 0 = m.id + 0
             WHERE m.id <= {max} AND m.a = m.b AND m.a + 0 = m.b AND f.a = f.b"
        )
    };
    repeat(&mut db, 30, &query(1));
    assert!(db.plan(&query(60000)).to_string().contains("Nested Loop"));
    repeat(&mut db, 12, &query(60000));
    assert!(!db.plan(&query(60000)).to_string().contains("Nested Loop"));
}

#[test]
fn a_join_that_filters_far_more_pairs_than_expected_is_given_up() {
    let server = watching_server(&[("autovacuum", "off")]);
    let mut db = server.create_database("shop");
    db.run(
        "CREATE TABLE a AS SELECT n AS g, n AS x FROM generate_series(1, 1000) n; CREATE TABLE b AS TABLE a;
         CREATE INDEX b_x ON b (x); ANALYZE; UPDATE a SET g = 1; UPDATE b SET g = 1",
    );
    let query = "SELECT count(*) FROM a JOIN b ON a.g = b.g AND b.x = ANY (ARRAY[a.x, a.x + 1])";
    assert!(!db.plan(query).to_string().contains("b_x"));
    repeat(&mut db, 2, query);
    assert!(db.plan(query).to_string().contains("b_x"));
}
