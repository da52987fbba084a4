//! Costs that follow from a model: of index scans and probes, of groupings, and of subplans.

use monom_pg_test::{Connection, Server, plan_nodes, q_error};

use crate::support::estimates::{Estimates, QUICKLY};

fn has_node(db: &mut Connection, query: &str, text: &str) -> bool {
    db.plan(query).to_string().contains(text)
}

/// Creates `remarks` and `awards`, which both belong mostly to the first few of 2,000 members.
fn skewed(server: &Server) -> Connection {
    let mut db = server.create_database("skewed");
    db.run(&format!(
        "CREATE TABLE members AS SELECT n AS id, n % 5 AS tier FROM generate_series(0, 1999) n;
         CREATE TABLE remarks AS SELECT n AS id, floor(2000 * (abs(hashint4(n)) / 2147483648.0) ^ 6)::int AS member FROM generate_series(1, 20000) n;
         CREATE TABLE awards AS SELECT n AS id, floor(2000 * (abs(hashint4(-n)) / 2147483648.0) ^ 3)::int AS member FROM generate_series(1, 20000) n;
         ALTER TABLE members ADD PRIMARY KEY (id); CREATE INDEX ON awards (member); ANALYZE;
         SELECT monom_train_joins('{{remarks.member = members.id, awards.member = members.id}}', {QUICKLY});
         SET random_page_cost = 1.1; SET max_parallel_workers_per_gather = 0"
    ));
    db
}

#[test]
fn a_probe_on_a_skewed_key_is_costed_for_its_rows_under_every_join() {
    let server = Server::start();
    let mut db = skewed(&server);
    let matches = db
        .true_rows("SELECT FROM remarks JOIN awards USING (member) WHERE remarks.id <= 200")
        / 200.0;
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off; SET enable_material = off");
    db.run("SET enable_bitmapscan = off; SET join_collapse_limit = 1");
    for query in [
        "SELECT a.id FROM remarks r JOIN awards a ON a.member = r.member WHERE r.id <= 200",
        "SELECT a.id FROM remarks r LEFT JOIN awards a ON a.member = r.member WHERE r.id <= 200",
        "SELECT r.id FROM remarks r WHERE r.id <= 200 AND NOT EXISTS (SELECT FROM awards a WHERE a.member = r.member AND a.id > 9)",
        "SELECT a.id FROM members m JOIN remarks r ON r.member = m.id JOIN awards a ON a.member = m.id WHERE r.id <= 200",
        "SELECT (SELECT sum(a.id) FROM awards a WHERE a.member = r.member) FROM remarks r",
    ] {
        let plan = db.plan(query);
        let nodes = plan_nodes(&plan);
        let probe = nodes
            .iter()
            .find(|node| node["Index Name"] == "awards_member_idx")
            .expect(query);
        let [rows, cost] = ["Plan Rows", "Total Cost"].map(|field| probe[field].as_f64().unwrap());
        assert!(
            q_error(rows, matches) < 2.0 && cost > 0.015 * rows,
            "{rows} for {matches} at {cost}: {query}"
        );
    }
}

#[test]
fn a_probe_is_costed_for_the_entries_that_its_filter_removes() {
    let server = Server::start();
    let mut db = skewed(&server);
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off; SET enable_material = off");
    db.run("SET enable_bitmapscan = off; SET join_collapse_limit = 1");
    let entries =
        db.true_rows("SELECT FROM remarks JOIN awards USING (member) WHERE remarks.id <= 200");
    let plan = db.plan(
        "SELECT a.id FROM members m JOIN remarks r ON r.member = m.id JOIN awards a ON a.member = m.id
         WHERE r.id <= 200 AND a.id % 1000 = 0",
    );
    assert!(
        plan["Total Cost"].as_f64().unwrap() > 0.01 * entries,
        "{entries} entries: {plan}"
    );
}

#[test]
fn a_nested_loop_gains_nothing_from_the_higher_cost_of_a_skewed_hash_join() {
    let server = Server::start();
    let mut db = skewed(&server);
    db.run("SET enable_memoize = off; SET enable_mergejoin = off; SET join_collapse_limit = 1");
    // With cheap comparisons, the hash join wins by PostgreSQL's costs.
    db.run("SET cpu_operator_cost = 0.0001");
    let query = "SELECT sum(a.id) FROM members m JOIN remarks r ON m.id = r.member JOIN awards a ON m.id = a.member";
    assert!(!has_node(&mut db, query, "awards_member_idx"));
}

#[test]
fn repeated_probes_on_a_skewed_key_are_memoized() {
    let server = Server::start();
    let mut db = skewed(&server);
    let query = "SELECT sum(a.id) FROM remarks r JOIN awards a USING (member) WHERE r.id % 4 = 0 AND r.id > 0";
    assert!(has_node(&mut db, query, "Memoize"));
    let sum: i64 = db.value(query);
    db.run("SET enable_memoize = off");
    assert!(has_node(&mut db, query, "Hash Join") || has_node(&mut db, query, "Merge Join"));
    assert_eq!(db.value::<i64>(query), sum);
}

#[test]
fn groups_are_hashed_or_sorted_by_their_learned_number() {
    let server = Server::start();
    let mut db = server.create_database("groups");
    db.run("CREATE TABLE t AS SELECT n % 300 AS a, n % 300 AS b, n % 300 + 1 AS c, n FROM generate_series(1, 200000) n");
    db.learn("t");
    db.run("SET work_mem = '256kB'");
    for workers in [0, 2] {
        db.run(&format!("SET max_parallel_workers_per_gather = {workers}; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0"));
        for query in [
            "SELECT a, b, c, sum(n) FROM t GROUP BY 1, 2, 3",
            "SELECT DISTINCT a, b, c FROM t",
        ] {
            let plan = db.plan(query);
            assert!(
                plan["Strategy"] == "Hashed"
                    && plan["Planned Partitions"].as_u64().unwrap_or(0) == 0,
                "{plan:#}"
            );
            assert_eq!(db.true_rows(query), 300.0);
        }
        assert_eq!(
            has_node(
                &mut db,
                "SELECT a, b, c, sum(n) FROM t GROUP BY 1, 2, 3",
                "Gather"
            ),
            workers > 0
        );
    }
}

#[test]
fn a_partial_index_is_costed_by_its_predicate_and_its_conditions_together() {
    let server = Server::start();
    let mut db = server.create_database("alerts");
    db.run(
        "CREATE TABLE alerts AS SELECT n AS position, (n <= 20000 AND n % 2000 > 0)::int AS flagged, md5(n::text) AS body
         FROM generate_series(1, 40000) n ORDER BY hashint4(n);
         CREATE INDEX ON alerts (position) WHERE flagged = 0",
    );
    db.learn("alerts");
    for locking in ["", "FOR UPDATE"] {
        let plan = db.plan(&format!(
            "SELECT body FROM alerts WHERE position <= 20000 AND flagged = 0 {locking}"
        ));
        assert!(plan["Total Cost"].as_f64().unwrap() < 100.0, "{plan:#}");
    }
}

#[test]
fn a_bitmap_of_dependent_indexes_is_costed_for_all_its_rows() {
    let server = Server::start();
    let mut db = server.create_database("bitmaps");
    db.run(
        "CREATE TABLE t AS SELECT n % 100 AS a, n % 100 AS b, md5(n::text) FROM generate_series(1, 100000) n;
         CREATE INDEX ON t (a); CREATE INDEX ON t (b)",
    );
    db.learn("t");
    let mut cost = |filter| {
        db.plan(&format!("SELECT * FROM t WHERE {filter}"))["Total Cost"]
            .as_f64()
            .unwrap()
    };
    assert!(cost("a = 7 AND b = 7") >= cost("a = 7"));
}

#[test]
fn a_probe_that_often_finds_nothing_uses_the_index() {
    let server = Server::start();
    let mut db = server.create_database("ledgers");
    db.run(
        "CREATE TABLE ledgers AS SELECT n AS id FROM generate_series(1, 120) n;
         CREATE TABLE postings AS SELECT n AS id, 1 + abs(hashint4(n)) % 20 * 6 AS ledger, md5(n::text) FROM generate_series(1, 30000) n;
         CREATE INDEX ON postings (ledger); CREATE INDEX ON postings (id); ANALYZE",
    );
    let queries = [
        "SELECT FROM ledgers l, LATERAL (SELECT md5 FROM postings p WHERE p.ledger = l.id LIMIT 1) p",
        "SELECT FROM ledgers l, LATERAL (SELECT md5 FROM postings p WHERE p.ledger = l.id ORDER BY id LIMIT 1) p",
        "SELECT EXISTS (SELECT FROM postings p WHERE p.ledger = l.id AND md5 > l.id::text) FROM ledgers l",
    ];
    assert!(
        queries
            .iter()
            .all(|query| !has_node(&mut db, query, "postings_ledger_idx"))
    );
    for training in [
        "monom_train('postings', ",
        "monom_train_joins('{postings.ledger = ledgers.id}', ",
    ] {
        db.run(&format!("SELECT {training}{QUICKLY})"));
        for query in queries {
            assert!(
                has_node(&mut db, query, "postings_ledger_idx"),
                "{training}: {query}"
            );
        }
    }
}

#[test]
fn a_rare_or_late_evaluated_clause_is_not_sought_along_an_ordered_scan() {
    let server = Server::start();
    let mut db = server.create_database("tags");
    db.run(
        "CREATE TABLE t AS SELECT n AS id, ARRAY[n, -(n / 3000)] AS tags, n % 500 = 0 AS hidden FROM generate_series(1, 60000) n;
         ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t USING gin (tags)",
    );
    db.learn("t");
    let query = |tags: &str| {
        format!("SELECT * FROM t WHERE tags && '{{{tags}}}' AND NOT hidden ORDER BY id LIMIT 20")
    };
    assert!(!has_node(&mut db, &query("-18, -19"), "t_pkey"));
    assert!(has_node(&mut db, &query("0, -1"), "t_pkey"));
    let absent: Vec<_> = (70000..70400).map(|tag| tag.to_string()).collect();
    assert!(!has_node(&mut db, &query(&absent.join(",")), "t_pkey"));
}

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

#[test]
fn a_join_is_costed_by_the_hashed_subplan_that_it_runs() {
    let server = Server::start();
    let mut db = skewed(&server);
    let query = "SELECT count(*) FROM members m JOIN awards a ON a.member = m.id
                 WHERE m.tier = 0 OR EXISTS (SELECT FROM remarks r WHERE r.member = m.id AND r.id < 500)";
    let cost = |db: &mut Connection| db.plan(query)["Total Cost"].as_f64().unwrap();
    assert!(has_node(&mut db, query, "hashed SubPlan"));
    let (ours, count) = (cost(&mut db), db.value::<i64>(query));
    db.run("SET monom.enabled = off");
    assert!(100.0 * ours < cost(&mut db), "{ours}");
    assert_eq!(db.value::<i64>(query), count);
}
