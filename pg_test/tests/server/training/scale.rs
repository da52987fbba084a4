//! Training on many values, many rows and many tables.

use monom_pg_test::{Connection, Server, q_error};

use crate::support::estimates::{Estimates, QUICKLY};

/// Training compares some of its counts with the server's, and fails on a row that it ranked wrongly.
#[test]
fn columns_with_more_values_than_are_kept_are_ranked_in_the_servers_order() {
    let server = Server::start();
    let mut db = server.create_database("values");
    db.run("CREATE TYPE pair AS (first int, second text); CREATE DOMAIN amount AS numeric");
    let mut values = vec![
        "n * n * sign(n)::int",
        "9223372036854775807 - 6000 - n",
        "round(n / 7.0, 2 + copy)::amount",
        "1 + n * 0.000000000000000000000001",
        "CASE n WHEN 0 THEN 'NaN' WHEN 1 THEN 'Infinity' WHEN 2 THEN '-Infinity' ELSE n * 1e305 END",
        "CASE n WHEN 0 THEN 'NaN' ELSE n / 3::float8 END",
        "date '0001-01-01' + n",
        "timestamptz '2020-01-01' + n * interval '61 minutes'",
        "make_interval(days => n * copy, hours => 24 * n * (1 - copy))",
        "md5(n::text)::uuid",
        "('it''s ' || n)::varchar(20)",
        "n::char(9)",
        "inet '10.0.0.0' + n",
        "ARRAY[n / 100, n]",
        "ROW(nullif(n / 100, 3), n::text)::pair",
        "jsonb_build_object('n', n)",
        "int4range(n, n + 5)",
    ];
    if db.has_icu() {
        values.push("((ARRAY['a', 'B', 'Ä'])[1 + abs(n) % 3] || n) COLLATE \"en-x-icu\"");
    }
    for value in values {
        db.run(&format!(
            "DROP TABLE IF EXISTS t;
             CREATE TABLE t AS SELECT {value} AS v FROM generate_series(-4500, 4500) n, generate_series(0, 1) copy;
             INSERT INTO t VALUES (NULL)"
        ));
        let trained =
            db.batch_execute("SELECT monom_train('t', ARRAY['v'], queries => 100, epochs => 1)");
        assert!(trained.is_ok(), "{value}: {trained:?}");
    }
}

#[test]
fn two_hundred_connected_tables_train() {
    let server = Server::start();
    let mut db = server.create_database("schema");
    db.run(
        "DO $$BEGIN FOR t IN 1..200 LOOP
           EXECUTE format('CREATE TABLE t%s (id int PRIMARY KEY, kind int, parent int REFERENCES t%s, root int REFERENCES t1)',
                          t, greatest(t / 2, 1));
           EXECUTE format('INSERT INTO t%s SELECT n, n / 10, CASE WHEN n < 80 THEN n %% 10 ELSE n END, n FROM generate_series(0, 99) n', t);
         END LOOP; END$$;
         ANALYZE;
         SELECT monom_train_joins(queries => 20, epochs => 1)",
    );
    let ready = "SELECT count(relation) FROM monom_models WHERE state = 'ready'";
    assert_eq!(db.value::<i64>(ready), 200);
    let mut db = server.connect("schema");
    db.assert_near("t200 JOIN t100 ON t200.parent = t100.id WHERE t100.kind = 0");
    db.assert_near(
        "t199 JOIN t99 ON t199.parent = t99.id JOIN t49 ON t99.parent = t49.id WHERE t49.kind = 0",
    );
}

/// The tables have more rows than training holds in memory, and more keys than it keeps, so it samples keys by hash.
#[test]
fn millions_of_keys_are_sampled_and_their_joins_still_learned() {
    let server = Server::start();
    let mut db = server.create_database("keys");
    db.run(
        "CREATE UNLOGGED TABLE kinds AS SELECT n AS kind FROM generate_series(0, 9) n;
         CREATE UNLOGGED TABLE parents AS SELECT n / 370000 AS kind, n AS id FROM generate_series(0, 3699999) n;
         CREATE UNLOGGED TABLE children AS
         SELECT CASE WHEN n < 100000 THEN 7 WHEN n < 900000 THEN 370000 + n % 370000 ELSE n * 37 % 3700000 END AS parent,
                n / 100000 AS batch
         FROM generate_series(0, 999999) n;
         ANALYZE",
    );
    let joins = "ARRAY['kinds.kind = parents.kind', 'parents.id = children.parent']";
    db.run(&format!("SELECT monom_train_joins({joins}, {QUICKLY})"));
    let thinned = "the key (id) of \"parents\" has too many values to keep; its joins are counted on one in 3";
    let notices = db.take_notices();
    assert!(
        notices.iter().any(|notice| notice.message == thinned),
        "{notices:?}"
    );

    for filter in [
        "true",
        "kind = 0",
        "kind = 1",
        "kind = 5",
        "kind > 1 AND batch = 9",
    ] {
        let query = format!("SELECT FROM parents JOIN children ON id = parent WHERE {filter}");
        let (estimate, truth) = (db.planned_rows(&query), db.true_rows(&query));
        assert!(
            q_error(estimate, truth) < 1.25,
            "{estimate} for {truth} with {filter}"
        );
    }
    // The table that comes first is not charged for reading the others.
    assert!(seconds(&mut db, "kinds") < seconds(&mut db, "parents"));
}

fn seconds(db: &mut Connection, table: &str) -> f64 {
    db.value(&format!(
        "SELECT seconds FROM monom_models WHERE relation = '{table}'::regclass"
    ))
}
