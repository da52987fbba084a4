//! Planning in parallel workers, and inside functions that the planner itself calls.

use monom_pg_test::plan_nodes;

use crate::support::shop::*;

const PARALLEL: &str = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0";

#[test]
fn queries_run_and_plan_in_parallel_workers() {
    for preloaded in ["", "monom"] {
        let server = server(&[("shared_preload_libraries", preloaded)]);
        let mut db = trained(&server, "shop");
        db.run(&format!(
            "ALTER TABLE customers SET (parallel_workers = 2); ALTER TABLE orders SET (parallel_workers = 2);
             ALTER TABLE customers DROP CONSTRAINT customers_pkey;
             CREATE FUNCTION inside(n int) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql AS $$
             BEGIN RETURN (SELECT count(*) FROM ({JOIN} AND a = n AND note > 'A') counted); END $$"
        ));
        let nested = "SELECT sum(inside(id))::bigint FROM customers WHERE id < 20";
        let expected: i64 = db.value(nested);
        for leader_takes_part in [true, false] {
            let mut db = server.connect("shop");
            db.run(&format!(
                "{PARALLEL}; SET parallel_leader_participation = {leader_takes_part}"
            ));
            assert_eq!(db.value::<i64>(nested), expected);
            for query in [nested, SCAN, JOIN] {
                assert!(
                    plan_nodes(&db.plan(query))
                        .iter()
                        .any(|node| node["Node Type"] == "Gather"),
                    "{query}"
                );
            }
            assert_all_learned(&mut db);
            db.run(&format!(
                "SELECT monom_explain('{JOIN}', true); {}",
                train("orders")
            ));
            assert_eq!(warnings(&mut db), []);
        }
    }
}

#[test]
fn settings_survive_a_first_load_inside_a_parallel_query() {
    let server = server(&[]);
    trained(&server, "shop").run(
        "CREATE TABLE numbers AS SELECT generate_series(1, 3) AS n;
         CREATE FUNCTION inside(n int) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql
             AS 'BEGIN RETURN (SELECT count(*) FROM orders WHERE a = n); END';
         CREATE ROLE bob LOGIN IN ROLE pg_read_all_data; ALTER ROLE bob SET monom.cache_size = '7MB'",
    );
    let nested = "SELECT sum(inside(n))::bigint FROM numbers";
    let settings = "SELECT concat_ws(' ', current_setting('monom.enabled'),
        current_setting('monom.stale_fraction'), current_setting('monom.cache_size'))";
    // With no workers the leader runs the whole plan, in parallel mode all the same. Workers may take every row before
    // it starts, and then only a trained table makes it load the library.
    for (workers, next_table) in [(0, "numbers"), (2, "orders")] {
        for (scope, afterwards) in [("SESSION", "off 0.5 7MB"), ("LOCAL", "on 0.5 7MB")] {
            let mut db = server.connect_as("shop", "bob");
            db.run(&format!(
                "{PARALLEL}; SET max_parallel_workers = {workers}; SET monom.stale_fraction = 0.5"
            ));
            db.run(&format!("BEGIN; SET {scope} monom.enabled = off"));
            let plan = db.plan(nested);
            assert!(
                plan_nodes(&plan)
                    .iter()
                    .any(|node| node["Node Type"] == "Gather")
            );
            assert_eq!(db.value::<i64>(nested), 300);
            assert_eq!(db.value::<String>(settings), "off 0.5 7MB");
            db.run(&format!("COMMIT; SELECT FROM {next_table}"));
            assert_eq!(db.value::<String>(settings), afterwards);
            assert_eq!(warnings(&mut db), []);
            db.run("RESET monom.enabled");
            assert_all_learned(&mut db);
        }
    }
}

#[test]
fn planning_nests_and_recovers_from_errors_inside_it() {
    let server = server(&[]);
    trained(&server, "shop").run(&format!(
        "CREATE INDEX ON orders (a, b);
         CREATE FUNCTION seven(depth int) RETURNS int STABLE LANGUAGE plpgsql AS $$
         BEGIN
             IF depth < 0 THEN RAISE 'too deep'; END IF;
             IF depth > 0 THEN
                 EXECUTE format('{JOIN} AND a = seven(%s) LIMIT 0', depth - 1);
             END IF;
             RETURN 7;
         END $$;
         CREATE FUNCTION tolerant() RETURNS int STABLE LANGUAGE plpgsql AS $$
         BEGIN
             BEGIN EXECUTE '{JOIN} AND a = seven(-1)'; EXCEPTION WHEN raise_exception THEN NULL; END;
             RETURN 7;
         END $$;
         CREATE FUNCTION invalidating() RETURNS int LANGUAGE plpgsql AS 'BEGIN ANALYZE orders; RETURN 7; END';
         CREATE FUNCTION meddling() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN invalidating(); END';
         CREATE FUNCTION estimating() RETURNS int STABLE LANGUAGE sql AS $$SELECT 7 + 0 * monom_estimate('{JOIN}')::int$$"
    ));
    let mut db = server.connect("shop");
    let scan = |value: &str| format!("SELECT * FROM orders WHERE a = {value} AND b = 7");
    for _ in 0..3 {
        assert_eq!(
            db.error(&format!("EXPLAIN {}", scan("seven(-1)"))).message,
            "too deep"
        );
        assert_eq!(
            db.error(&format!("SELECT monom_explain('{JOIN} AND a = seven(-1)')"))
                .message,
            "too deep"
        );
        assert_all_learned(&mut db);
    }
    let plain = db.planned_rows(SCAN);
    for value in ["seven(2)", "tolerant()", "meddling()", "estimating()"] {
        assert_eq!(db.planned_rows(&scan(value)), plain, "{value}");
        assert_eq!(
            db.value::<f64>(&format!("SELECT round(monom_estimate('{}'))", scan(value))),
            plain,
            "{value}"
        );
    }
    assert_all_learned(&mut db);
    assert_eq!(warnings(&mut db), []);
}
