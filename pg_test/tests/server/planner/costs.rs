//! Costs that follow from a model: the rows of an index probe, and whether a subplan is hashed.

use monom_pg_test::{Connection, Server, plan_nodes, q_error};

use crate::support::estimates::Estimates;

#[test]
fn index_probes_are_costed_by_the_true_distinct_values() {
    let server = Server::start();
    let mut db = server.create_database("parts");
    db.run(
        "CREATE TABLE parts AS SELECT n AS id, CASE WHEN n % 6 = 0 THEN n ELSE n % 100 END AS batch FROM generate_series(1, 60000) n;
         ALTER TABLE parts ALTER batch SET STATISTICS 1, ALTER id SET STATISTICS 1; CREATE INDEX ON parts (batch)",
    );
    db.learn("parts");
    db.run("CREATE TABLE wanted AS SELECT 7 AS batch; ANALYZE wanted");
    let index_rows = |db: &mut Connection| {
        [
            "SELECT FROM parts WHERE batch = (SELECT max(n) FROM generate_series(1, 9) n)",
            "SELECT FROM wanted JOIN parts USING (batch)",
        ]
        .map(|query| {
            let plan = db.plan(query);
            let nodes = plan_nodes(&plan);
            let probe = nodes
                .iter()
                .find(|node| node["Index Name"] == "parts_batch_idx");
            probe.unwrap()["Plan Rows"].as_f64().unwrap()
        })
    };
    assert_eq!(index_rows(&mut db), [6.0; 2]);
    db.run("ALTER TABLE parts ALTER batch SET (n_distinct = 1000); ANALYZE parts");
    let ours = index_rows(&mut db);
    assert!(
        ours.iter().all(|&rows| q_error(rows, 60.0) < 1.2),
        "{ours:?}"
    );
    db.run("SET monom.enabled = off");
    assert_eq!(ours, index_rows(&mut db));
}

#[test]
fn a_subplan_in_a_parameterised_scans_filter_is_hashed() {
    let server = Server::start();
    let mut db = server.create_database("repeated");
    db.run(
        "CREATE TABLE people AS SELECT n AS id, n % 9 AS kind FROM generate_series(1, 50000) n;
         CREATE TABLE visits AS SELECT n AS person, n % 100 AS day FROM generate_series(1, 20000) n;
         CREATE TABLE calls AS SELECT n * 2 AS person FROM generate_series(1, 20000) n;
         ALTER TABLE people ADD PRIMARY KEY (id); CREATE INDEX ON calls (person); ANALYZE",
    );
    db.learn("visits");
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    let query = "SELECT sum(kind) FROM visits JOIN people p ON id = person
                 WHERE day < 50 AND (kind = 0 OR EXISTS (SELECT FROM calls c WHERE c.person = p.id))";
    let is_hashed =
        |db: &mut Connection, query: &str| db.plan(query).to_string().contains("hashed SubPlan");
    assert!(is_hashed(&mut db, query));
    assert!(!is_hashed(
        &mut db,
        &query.replace("day < 50", "person = 7 AND day = 7")
    ));
    // No probe reaches the row that this divides by zero.
    let may_fail = query.replace("= p.id)", "= p.id AND 1 / (c.person - 40000) <= 0)");
    assert!(!is_hashed(&mut db, &may_fail));
    db.run(&may_fail);
    let sum: i64 = db.value(query);
    db.run("SET monom.enabled = off");
    assert!(!is_hashed(&mut db, query));
    assert_eq!(db.value::<i64>(query), sum);
}
