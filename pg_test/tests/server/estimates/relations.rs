//! Partitions, inheritance, materialised views, extended statistics and foreign tables.

use monom_pg_test::{Connection, Server};

use crate::support::estimates::{Estimates, QUICKLY};

/// Returns a query for rows of (day, city, postcode), in which the postcode determines the city.
fn visits(rows: u32) -> String {
    format!(
        "SELECT n % 101 AS day, n % 40 / 4 AS city, n % 40 AS postcode FROM generate_series(1, {rows}) n"
    )
}

fn partition(db: &mut Connection, parent: &str, count: u32, bound: impl Fn(u32) -> String) {
    for index in 0..count {
        db.run(&format!(
            "CREATE TABLE {parent}_{index} PARTITION OF {parent} FOR VALUES {}",
            bound(index)
        ));
    }
}

#[test]
fn partitions_are_served_by_their_parents_model() {
    let server = Server::start();
    let mut db = server.create_database("partitions");
    db.run(&format!(
        "CREATE TABLE t (day integer, city integer, postcode integer) PARTITION BY RANGE (day);
         CREATE TABLE early PARTITION OF t FOR VALUES FROM (0) TO (50) PARTITION BY LIST (city);
         CREATE TABLE early_few PARTITION OF early FOR VALUES IN (1, 2);
         CREATE TABLE early_rest PARTITION OF early DEFAULT;
         CREATE TABLE late (dropped text, postcode integer, city integer, day integer);
         ALTER TABLE late DROP dropped; ALTER TABLE t ATTACH PARTITION late FOR VALUES FROM (50) TO (101);
         INSERT INTO t {}; CREATE INDEX ON t (lower(postcode::text))",
        visits(4000)
    ));
    db.learn("t");
    for source in [
        "t WHERE city = 2 AND postcode = 9",
        "t WHERE city = 7 AND postcode = 29 AND day >= 60",
        "t WHERE day = 3 OR postcode = 9",
        "early WHERE city = 2 AND postcode = 9",
        "early_few WHERE postcode < 10",
        "early_rest WHERE city < 4 AND postcode < 14",
        "late WHERE city = 2 AND lower(postcode::text) = '9'",
    ] {
        server.connect("partitions").assert_exact(source);
    }

    db.run(&format!(
        "CREATE TABLE later AS SELECT postcode, day % 2 + 200 AS day, city FROM ({}) rows;
         ALTER TABLE t ATTACH PARTITION later FOR VALUES FROM (200) TO (300); ANALYZE later",
        visits(600)
    ));
    for source in [
        "later WHERE city = 2 AND postcode = 9",
        "t WHERE day = 200 AND city = 2 AND postcode = 9",
    ] {
        server.connect("partitions").assert_near(source);
    }
    db.assert_fallback(
        "later WHERE day = 200",
        "has not learned this partition's key",
    );
    db.assert_exact("t WHERE day > 150");
    db.run("ALTER TABLE t DETACH PARTITION later");
    db.assert_fallback("later WHERE city = 2", "no model");
}

#[test]
fn a_hash_partition_key_keeps_its_functional_dependencies() {
    let server = Server::start();
    let mut db = server.create_database("hash");
    db.run(
        "CREATE TABLE t (day integer, city integer, postcode integer) PARTITION BY HASH (postcode)",
    );
    partition(&mut db, "t", 4, |index| {
        format!(
            "WITH (modulus 4, remainder {index}) {}",
            if index == 0 {
                "PARTITION BY RANGE (day)"
            } else {
                ""
            }
        )
    });
    partition(&mut db, "t_0", 2, |index| {
        format!("FROM ({}) TO ({})", index * 60, index * 60 + 60)
    });
    db.run(&format!(
        "INSERT INTO t {}; INSERT INTO t VALUES (1, 2, NULL)",
        visits(4000)
    ));
    db.learn("t");
    for postcode in 0..12 {
        db.assert_near(&format!(
            "t WHERE city = {} AND postcode = {postcode}",
            postcode / 4
        ));
        db.assert_near(&format!("t WHERE city = 9 AND postcode = {postcode}"));
        db.assert_near(&format!(
            "t WHERE city = 1 AND postcode IN ({postcode}, 5, 30) AND day < 30"
        ));
    }
    db.assert_near("t WHERE city = 2 AND postcode BETWEEN 8 AND 10");
    for child in ["t_0", "t_0_1", "t_1", "t_2", "t_3"] {
        for test in [
            "city = 2",
            "city = 2 AND postcode = 9",
            "postcode IS NULL",
            "postcode < 20 AND day > 70",
        ] {
            db.assert_exact(&format!("{child} WHERE {test}"));
        }
    }
}

#[test]
fn many_partitions_do_not_each_add_a_row() {
    let server = Server::start();
    let mut db = server.create_database("many");
    db.run("CREATE TABLE t (day integer, city integer, postcode integer) PARTITION BY LIST (day)");
    partition(&mut db, "t", 101, |index| format!("IN ({index})"));
    db.run(&format!("INSERT INTO t {}", visits(400)));
    db.learn("t");
    assert_eq!(
        db.planned_rows("SELECT FROM t WHERE city = 2 AND postcode = 9"),
        10.0
    );
    assert_eq!(
        db.planned_rows("SELECT FROM t WHERE city = 3 AND postcode = 9"),
        1.0
    );
    assert_eq!(
        db.planned_rows("SELECT FROM t WHERE postcode = 9 ORDER BY city"),
        10.0
    );
    let join = "SELECT FROM t a JOIN t b USING (day) WHERE a.postcode = 9 AND b.city = 2";
    let ours = db.true_rows(join);
    db.run("SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on");
    assert_eq!(db.true_rows(join), ours);
    db.run("SET monom.enabled = off");
    assert_eq!(db.true_rows(join), ours);
}

#[test]
fn children_by_inheritance_are_served_through_their_parent() {
    let server = Server::start();
    let mut db = server.create_database("inheritance");
    db.run(&format!(
        "CREATE TABLE t (day integer, city integer, postcode integer);
         CREATE TABLE early (CHECK (day < 30)) INHERITS (t);
         CREATE TABLE late (extra text, postcode integer, city integer, day integer CHECK (day >= 30));
         ALTER TABLE late INHERIT t;
         INSERT INTO early SELECT * FROM ({0}) rows WHERE day < 30;
         INSERT INTO late (day, city, postcode) SELECT * FROM ({0}) rows WHERE day >= 30; ANALYZE",
        visits(4000)
    ));
    db.learn("t");
    server
        .connect("inheritance")
        .assert_exact("t WHERE city = 2 AND postcode = 9");
    db.assert_exact("t WHERE city = 2 AND postcode = 9 AND day < 20");
    db.assert_fallback("ONLY t WHERE city = 2", "covers the table's children too");
    db.assert_fallback("late WHERE city = 2", "no model");
}

#[test]
fn materialised_views_and_tables_with_statistics_are_like_any_other() {
    let server = Server::start();
    let mut db = server.create_database("others");
    db.run(&format!(
        "CREATE TABLE t AS {}; CREATE MATERIALIZED VIEW m AS TABLE t; CREATE INDEX ON t (city, postcode);
         CREATE STATISTICS own ON city, postcode FROM t",
        visits(4000)
    ));
    for table in ["t", "m"] {
        db.learn(table);
        for test in [
            "city = 2 AND postcode = 9",
            "city = 3 AND postcode = 9",
            "city < 3 AND postcode > 9",
        ] {
            server
                .connect("others")
                .assert_exact(&format!("{table} WHERE {test}"));
        }
    }
    db.run("SELECT monom_drop('t')");
    assert_eq!(
        db.column::<String>(
            "SELECT stxname::text FROM pg_statistic_ext WHERE stxrelid = 't'::regclass"
        ),
        ["own"]
    );
    db.run("INSERT INTO t TABLE t; REFRESH MATERIALIZED VIEW m");
    assert_eq!(db.model_state("m").state, "stale");
}

#[test]
fn a_table_may_be_sharded_over_other_servers() {
    let server = Server::start();
    let mut db = server.create_database("sharded");
    if !db.has_extension("postgres_fdw") {
        return;
    }
    db.run("CREATE TABLE t (day integer, city integer, postcode integer) PARTITION BY RANGE (day)");
    let shards = [Server::start(), Server::start()];
    for (index, shard) in shards.iter().enumerate() {
        shard
            .connect("postgres")
            .run("CREATE TABLE shard (postcode integer, city integer, day integer)");
        db.run(&format!(
            "CREATE SERVER s{index} FOREIGN DATA WRAPPER postgres_fdw
               OPTIONS (host '{}', port '{}', dbname 'postgres', async_capable 'true', batch_size '500');
             CREATE USER MAPPING FOR CURRENT_USER SERVER s{index};
             CREATE FOREIGN TABLE t{index} PARTITION OF t FOR VALUES FROM ({}) TO ({}) SERVER s{index} OPTIONS (table_name 'shard')",
            shard.directory().display(),
            shard.port(),
            index * 60,
            index * 60 + 60
        ));
    }
    db.run(&format!("INSERT INTO t {}", visits(4000)));
    // PostgreSQL knows nothing of a foreign table's size until it is analysed, but the model does.
    db.run(&format!("SELECT monom_train('t', {QUICKLY})"));
    let sources = [
        "t WHERE city = 2 AND postcode = 9",
        "t WHERE postcode = 9 AND day > 70",
        "t1 WHERE city < 3",
    ];
    for step in [
        "SELECT",
        "ANALYZE t",
        "ALTER SERVER s1 OPTIONS (use_remote_estimate 'true')",
    ] {
        db.run(step);
        let found = db.model_state("t");
        assert_eq!(found.state, "ready", "{step}");
        assert_eq!(found.changed_fraction, 0.0, "{step}");
        sources
            .iter()
            .for_each(|source| server.connect("sharded").assert_near(source));
    }
    db.learn("t0");
    db.assert_exact("t0 WHERE city = 2 AND postcode = 9");

    // Changes on another server show only once ANALYZE has counted its rows.
    shards[0]
        .connect("postgres")
        .run("INSERT INTO shard TABLE shard");
    assert_eq!(db.model_state("t").state, "ready");
    db.run("ANALYZE t");
    assert_eq!(
        [db.model_state("t").state, db.model_state("t0").state],
        ["stale", "stale"]
    );
}

#[test]
fn reading_a_partition_or_child_does_not_wait_for_the_rest_of_its_inheritance_tree() {
    let server = Server::start();
    let mut db = server.create_database("locks");
    db.run(&format!(
        "CREATE TABLE t (day integer, city integer, postcode integer) PARTITION BY RANGE (day);
         CREATE TABLE early PARTITION OF t FOR VALUES FROM (0) TO (50) PARTITION BY LIST (city);
         CREATE TABLE early_few PARTITION OF early FOR VALUES IN (1, 2);
         CREATE TABLE early_rest PARTITION OF early DEFAULT;
         CREATE TABLE late PARTITION OF t DEFAULT;
         CREATE TABLE parent (LIKE t); CREATE TABLE child () INHERITS (parent);
         INSERT INTO t {}; INSERT INTO child TABLE t",
        visits(1000)
    ));
    db.learn("t");
    db.learn("parent");
    let tables = [
        "t",
        "early",
        "early_few",
        "early_rest",
        "late",
        "parent",
        "child",
    ];
    for read in ["early_few", "early_rest", "late", "child"] {
        let others = tables.iter().filter(|&&table| table != read);
        let locks: String = others.map(|table| format!("LOCK ONLY {table};")).collect();
        db.run(&format!("BEGIN; {locks}"));
        let mut reader = server.connect("locks");
        // Unlike a lock timeout, this cannot be mistaken for a failure of monom's own and ignored.
        reader.run("SET statement_timeout = '30s'");
        let source = format!("{read} WHERE city < 5 AND postcode < 20");
        reader.run(&format!("SELECT FROM {source}"));
        if read != "child" {
            reader.assert_exact(&source);
        }
        db.run("ROLLBACK");
    }
}

#[test]
fn the_order_of_tables_in_from_does_not_change_the_cost() {
    let server = Server::with_settings(&[("autovacuum", "off")]);
    let mut db = server.create_database("order");
    db.run(
        "CREATE TABLE trained AS SELECT n % 100 AS a, n % 100 AS b, n * 7919 % 20000 AS link FROM generate_series(1, 4000) n;
         CREATE TABLE wide AS SELECT n AS id, repeat('x', 200) AS pad FROM generate_series(1, 20000) n ORDER BY md5(n::text);
         CREATE INDEX ON wide (id);
         CREATE TABLE split (LIKE wide INCLUDING ALL) PARTITION BY HASH (id);
         CREATE TABLE parted (LIKE trained) PARTITION BY HASH (link)",
    );
    for table in ["split", "parted"] {
        partition(&mut db, table, 2, |index| {
            format!("WITH (modulus 2, remainder {index})")
        });
    }
    db.run(
        "INSERT INTO split TABLE wide; INSERT INTO parted TABLE trained; ANALYZE wide, split;
         SET enable_hashjoin = off; SET enable_mergejoin = off",
    );
    db.learn("trained");
    db.learn("parted");
    for outer in ["trained", "parted"] {
        for inner in ["wide", "split", "(TABLE wide UNION ALL TABLE wide) twice"] {
            let [first, last] = [(outer, inner), (inner, outer)].map(|(left, right)| {
                let query =
                    format!("SELECT * FROM {left}, {right} WHERE id = link AND a < 5 AND b < 5");
                db.plan(&query)["Total Cost"].take()
            });
            assert_eq!(first, last, "{outer} and {inner}");
        }
    }
}
