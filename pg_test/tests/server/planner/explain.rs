//! `monom_estimate`, `monom_explain` and `EXPLAIN (MONOM)` must say what the planner does.

use monom_pg_test::{Connection, Server, plan_nodes};
use serde_json::{Value, json};

fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("explain");
    db.run(
        "CREATE TABLE t AS SELECT i AS id, i % 10 AS a, i % 10 AS b FROM generate_series(1, 2000) i;
         CREATE TABLE plain AS SELECT i AS id FROM generate_series(1, 2000) i;
         ANALYZE;
         SELECT monom_train('t', queries => 100, epochs => 1)",
    );
    db
}

fn explained(db: &mut Connection, query: &str, run: bool) -> Vec<Value> {
    let rows = db
        .query(
            "SELECT to_json(explained)::text FROM monom_explain($1, $2) explained",
            &[&query, &run],
        )
        .unwrap();
    rows.iter()
        .map(|row| serde_json::from_str(row.get(0)).unwrap())
        .collect()
}

#[test]
fn monom_estimate_returns_the_unrounded_rows_of_from_and_where() {
    let server = Server::start();
    let mut db = trained(&server);
    for (query, rows) in [
        ("SELECT count(*) FROM t WHERE a = 1 AND b = 1", 200.0),
        ("SELECT a FROM t WHERE a < 3 GROUP BY a LIMIT 1", 600.0),
        ("SELECT max(id) FROM t WHERE a = 1 AND b = 2", 0.0),
        ("SELECT * FROM t WHERE a > 5 AND a < 3", 0.0),
        ("SELECT * FROM t WHERE false", 0.0),
        ("SELECT * FROM t", 2000.0),
        ("SELECT * FROM plain", 2000.0),
        ("DELETE FROM t WHERE a = 1 AND b = 1", 200.0),
        (
            "SELECT * FROM t JOIN plain USING (id) WHERE a = 1 AND b = 1",
            200.0,
        ),
        ("SELECT 1", 1.0),
    ] {
        assert_eq!(
            db.value::<f64>(&format!("SELECT monom_estimate('{query}')")),
            rows,
            "{query}"
        );
    }
    assert_eq!(db.value::<i64>("SELECT count(*) FROM t"), 2000);
    for text in ["", "VACUUM", "SELECT 1; SELECT 2"] {
        assert_eq!(
            db.error(&format!("SELECT monom_estimate('{text}')"))
                .message,
            "the text is not a single query"
        );
    }
}

#[test]
fn monom_explain_returns_both_estimates_the_clauses_and_the_actual_rows() {
    let server = Server::start();
    let mut db = trained(&server);
    let query = "SELECT * FROM t JOIN plain USING (id) WHERE a = 1 AND b = 1 AND repeat(a::text, 1) <> t.id::text";
    let rows = explained(&mut db, query, true);
    assert_eq!(rows.len(), 3);
    assert_eq!(rows[0]["relations"], json!(["t", "plain"]));
    assert_eq!(rows[0]["actual_rows"], 199);
    assert!(rows[0]["postgres_ms"].is_number() && rows[0]["monom_ms"].is_number());
    let scan = rows
        .iter()
        .find(|row| row["relations"] == json!(["t"]))
        .unwrap();
    assert_eq!(
        (&scan["postgres_rows"], &scan["monom_rows"]),
        (&json!(20), &json!(199))
    );
    assert_eq!(scan["learned"], json!(["(a = 1)", "(b = 1)"]));
    assert_eq!(
        scan["left_out"],
        json!([
            "(repeat((a)::text, 1) <> (id)::text): it uses a function or type that is not run on a model's values"
        ])
    );

    let rows = explained(&mut db, "SELECT * FROM plain WHERE id = 1", false);
    assert_eq!(
        rows[0]["left_out"],
        json!(["(id = 1): the table has no model"])
    );
    assert_eq!(
        (&rows[0]["actual_rows"], &rows[0]["plan_changed"]),
        (&Value::Null, &json!(false))
    );

    let nested = "WITH picked AS MATERIALIZED (SELECT * FROM t WHERE a = 1 AND b = 1)
                  SELECT * FROM picked WHERE id > (SELECT min(id) FROM t WHERE a < 5 AND b < 5)";
    let sizes: Vec<Value> = explained(&mut db, nested, false)
        .iter()
        .map(|row| row["monom_rows"].clone())
        .collect();
    // The CTE's scan keeps PostgreSQL's third of its rows.
    assert_eq!(sizes, [67, 200, 1000]);
}

#[test]
fn partitions_are_found_inside_subqueries() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run(
        "CREATE TABLE parts (id integer) PARTITION BY HASH (id);
         CREATE TABLE even PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE odd PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
    );
    // Each further table shifts the subquery's range table indexes in the finished plan by one.
    for tables in ["t", "t, plain", "t, plain, plain again"] {
        let rows = explained(
            &mut db,
            &format!("SELECT (SELECT count(*) FROM parts JOIN t USING (id)) FROM {tables}"),
            false,
        );
        assert!(
            rows.iter()
                .any(|row| row["relations"] == json!(["parts", "t"])),
            "{rows:?}"
        );
    }
}

#[test]
fn the_explain_option_shows_the_rows_of_postgres_beside_monoms() {
    let server = Server::start();
    let mut db = trained(&server);
    if db.value::<i32>("SELECT current_setting('server_version_num')::integer") < 180_000 {
        return assert_eq!(db.error("EXPLAIN (MONOM) SELECT 1").sqlstate, "42601");
    }
    let mut nodes = |options: &str, query: &str| -> Vec<Value> {
        let answer = db
            .simple_query(&format!("EXPLAIN (FORMAT JSON, {options}) {query}"))
            .unwrap();
        let postgres::SimpleQueryMessage::Row(row) = &answer[1] else {
            panic!("no plan")
        };
        let plan: Value = serde_json::from_str(row.get(0).unwrap()).unwrap();
        let brief = |node: &Value| {
            json!([
                node["Node Type"],
                node["Plan Rows"],
                node["PostgreSQL Rows"]
            ])
        };
        plan_nodes(&plan[0]["Plan"])
            .into_iter()
            .map(brief)
            .collect()
    };
    let sorted = "SELECT * FROM t WHERE a = 1 AND b = 1 ORDER BY id";
    assert_eq!(
        nodes("MONOM, ANALYZE", sorted),
        [json!(["Sort", 200, 20]), json!(["Seq Scan", 200, 20])]
    );
    assert_eq!(nodes("MONOM off", sorted)[0], json!(["Sort", 200, null]));
    assert_eq!(
        nodes("MONOM, GENERIC_PLAN", "SELECT * FROM t WHERE a = $1"),
        [json!(["Seq Scan", 200, 200])]
    );
    // Here PostgreSQL would hash the other table.
    let joined = nodes(
        "MONOM",
        "SELECT * FROM t JOIN plain p USING (id) WHERE a < 5 AND b < 5 AND p.id % 1 >= 0",
    );
    assert!(
        joined.contains(&json!(["Seq Scan", 1000, 500])),
        "{joined:?}"
    );
    assert!(joined.contains(&json!(["Hash", 667, 667])), "{joined:?}");
    assert_eq!(joined[0][2], 167);
}
