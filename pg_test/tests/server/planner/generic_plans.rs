//! Prepared statements: a parameter gets the model's average selectivity, and the generic plan is chosen only if it
//! suits every value.

use monom_pg_test::{Connection, Server, plan_nodes, q_error};

use crate::support::estimates::{Estimates, QUICKLY};

/// Passages in eight large collections and a tiny one. `shelf` determines `room`, and both are uniform.
const TABLES: &str = "
    CREATE TABLE passages (id integer PRIMARY KEY, collection integer, score integer, shelf integer, room integer,
      author integer);
    INSERT INTO passages SELECT n, CASE WHEN n % 10000 = 0 THEN 99 ELSE n % 8 END, hashint4(n), n % 400, n % 400 / 10,
      CASE WHEN n % 100 = 1 THEN 0 ELSE n % 5000 END FROM generate_series(1, 40000) n;
    CREATE INDEX ON passages (collection); CREATE INDEX ON passages (score); CREATE INDEX ON passages (author);
    CREATE TABLE shelves AS SELECT n AS id, n % 7 AS colour FROM generate_series(0, 399) n;
    ANALYZE";

const TOP_TEN: &str = "SELECT id FROM passages WHERE collection = $1 ORDER BY score LIMIT 10";

fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("prepared");
    db.run(TABLES);
    db.learn("passages");
    db
}

fn generic_runs(db: &mut Connection) -> i64 {
    db.value("SELECT sum(generic_plans)::bigint FROM pg_prepared_statements WHERE from_sql")
}

/// Returns whether a prepared query gets a generic plan in seven runs. PostgreSQL considers one from the sixth.
fn goes_generic(db: &mut Connection, query: &str, values: &str) -> bool {
    db.run(&format!("PREPARE q AS {query}"));
    db.run(&format!("EXECUTE q ({values});").repeat(7));
    let runs = generic_runs(db);
    db.run("DEALLOCATE q");
    runs > 0
}

#[test]
fn a_statement_goes_generic_only_if_one_plan_serves_every_value() {
    let server = Server::start();
    let mut db = trained(&server);
    let joined = "SELECT count(*) FROM passages p JOIN shelves s ON s.id = p.shelf WHERE";
    for (query, values, is_served) in [
        ("SELECT * FROM passages WHERE id = $1", "7", true),
        (
            "SELECT * FROM passages WHERE id = $1 AND collection = $2 LIMIT 1",
            "7, 7",
            true,
        ),
        ("SELECT * FROM passages WHERE id IN ($1, $2)", "7, 8", true),
        ("UPDATE passages SET room = room WHERE id = $1", "7", true),
        ("SELECT * FROM passages WHERE author = $1", "7", true),
        (
            "SELECT * FROM passages WHERE id > $1 ORDER BY id LIMIT 10",
            "7",
            true,
        ),
        (&format!("{joined} p.id = $1"), "7", true),
        (&format!("{joined} room = $1"), "7", true),
        (TOP_TEN, "1", false),
        (&TOP_TEN.replace("$1", "(SELECT $1::integer)"), "1", false),
        (
            "SELECT max(score) FROM passages WHERE collection = $1",
            "1",
            false,
        ),
        (
            "SELECT * FROM passages WHERE collection = $1 LIMIT 1",
            "1",
            false,
        ),
        // The other table is so small that hashing it suits the tiny collection too.
        (&format!("{joined} collection = $1"), "1", true),
        (
            "SELECT count(*) FROM passages p JOIN passages o ON o.id = p.author WHERE p.collection = $1",
            "1",
            false,
        ),
        (
            &format!("{joined} shelf BETWEEN $1 AND $2"),
            "0, 300",
            false,
        ),
    ] {
        assert_eq!(goes_generic(&mut db, query, values), is_served, "{query}");
        db.run("SET monom.enabled = off");
        assert!(goes_generic(&mut db, query, values), "PostgreSQL: {query}");
        db.run("RESET monom.enabled");
    }
    db.run("SET plan_cache_mode = force_generic_plan");
    db.run(&format!("PREPARE q AS {TOP_TEN}"));
    assert!(db.plan("EXECUTE q (1)")["Total Cost"].as_f64().unwrap() < 1e3);
}

#[test]
fn triggers_queue_claims_and_lookups_over_partitions_keep_their_generic_plans() {
    let server = Server::start();
    let mut db = server.create_database("prepared");
    db.run(
        "CREATE TABLE jobs AS
         SELECT n AS id, CASE WHEN n % 4 = 0 THEN 1 ELSE n END AS owner, n % 5 AS queue, n > 39000 AS is_waiting, 'j' || n AS code
         FROM generate_series(1, 40000) n;
         CREATE INDEX ON jobs (owner); CREATE INDEX ON jobs (queue, id) WHERE is_waiting; CREATE UNIQUE INDEX ON jobs (code);
         CREATE TABLE log (LIKE jobs) PARTITION BY RANGE (id); CREATE INDEX ON log (owner);
         CREATE TABLE past PARTITION OF log FOR VALUES FROM (0) TO (50000); CREATE TABLE future PARTITION OF log DEFAULT;
         INSERT INTO log TABLE jobs;
         CREATE TABLE queues AS SELECT generate_series(0, 4) AS id; ALTER TABLE queues ADD PRIMARY KEY (id); ANALYZE",
    );
    db.learn("jobs");
    db.learn("log");
    for (query, values) in [
        ("DELETE FROM ONLY jobs WHERE $1 = owner", "7"),
        (
            "SELECT FROM ONLY jobs WHERE $1 = owner AND $2 = is_waiting FOR KEY SHARE",
            "7, false",
        ),
        (
            "SELECT * FROM jobs j JOIN jobs o ON o.owner = j.id WHERE j.code = $1",
            "'j9'",
        ),
        (
            "SELECT id FROM jobs WHERE is_waiting AND queue = $1 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED",
            "2",
        ),
        (
            "SELECT * FROM jobs j JOIN queues q ON q.id = j.queue WHERE code = $1",
            "'j9'",
        ),
        ("SELECT * FROM log WHERE owner = $1 ORDER BY id", "7"),
    ] {
        assert!(goes_generic(&mut db, query, values), "{query}");
    }
    db.run("CREATE INDEX ON jobs (id)");
    assert!(!goes_generic(
        &mut db,
        "SELECT * FROM jobs WHERE owner = $1 ORDER BY id DESC LIMIT 10",
        "7"
    ));
}

#[test]
fn a_refusal_ends_when_monom_is_turned_off() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run(&format!("PREPARE q AS {TOP_TEN}"));
    db.run(&"EXECUTE q (1);".repeat(7));
    db.run("SET monom.enabled = off");
    db.run(&"EXECUTE q (1);".repeat(3));
    assert_eq!(generic_runs(&mut db), 2);
}

#[test]
fn drivers_and_functions_keep_their_custom_plans_too() {
    let server = Server::start();
    let mut db = trained(&server);
    let statement = db.prepare(TOP_TEN).unwrap();
    for collection in 0..8 {
        assert_eq!(db.query(&statement, &[&collection]).unwrap().len(), 10);
    }
    let custom =
        "SELECT custom_plans FROM pg_prepared_statements WHERE statement LIKE 'SELECT id%'";
    assert_eq!(db.value::<i64>(custom), 8);

    db.run(&format!(
        "CREATE FUNCTION top_ten(integer) RETURNS SETOF integer LANGUAGE plpgsql AS $$BEGIN RETURN QUERY {TOP_TEN}; END$$;
         BEGIN; SELECT top_ten(n) FROM generate_series(0, 7) n"
    ));
    let fetched = "SELECT idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'passages'";
    let before: i64 = db.value(fetched);
    db.run("SELECT top_ten(99)");
    assert!(db.value::<i64>(fetched) - before < 100);
}

#[test]
fn a_generic_plan_is_abandoned_when_its_table_is_trained() {
    let server = Server::start();
    let mut trainer = server.create_database("prepared");
    trainer.run(TABLES);
    let mut db = server.connect("prepared");
    db.run(&format!("PREPARE q AS {TOP_TEN}"));
    db.run(&"EXECUTE q (1);".repeat(7));
    assert_eq!(generic_runs(&mut db), 2);

    // The marker loads the library while the generic plan is being made again.
    trainer.run(&format!("SELECT monom_train('passages', {QUICKLY})"));
    db.run("EXECUTE q (1)");
    let runs = generic_runs(&mut db);
    let plan = db.plan("EXECUTE q (99)");
    assert!(
        plan_nodes(&plan)
            .iter()
            .any(|node| node["Node Type"] == "Sort"),
        "{plan:#}"
    );
    assert_eq!(generic_runs(&mut db), runs);
}

#[test]
fn unknown_values_get_the_average_of_the_combinations_that_occur() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("CREATE INDEX ON passages (room, shelf); SET plan_cache_mode = force_generic_plan");
    db.run("PREPARE q AS SELECT * FROM passages WHERE shelf = $1 AND room = $2");
    for node in plan_nodes(&db.plan("EXECUTE q (15, 1)")) {
        assert!(
            q_error(node["Plan Rows"].as_f64().unwrap(), 100.0) < 1.2,
            "{node:#}"
        );
    }
    let source = "passages WHERE shelf = (SELECT max(id) FROM shelves) AND room = (SELECT max(id) / 10 FROM shelves)";
    db.assert_near(source);
    let reasons = db.fallback_reasons(&format!("SELECT FROM {source}"));
    let is_averaged = |reason: &&String| reason.ends_with("so the model gives an average");
    assert_eq!(reasons.iter().filter(is_averaged).count(), 2, "{reasons:?}");

    db.assert_exact("passages WHERE collection = (SELECT 99)");
    db.assert_fallback(
        "passages WHERE collection = (SELECT 99 WHERE now() IS NULL)",
        "an average",
    );
}
