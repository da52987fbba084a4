//! monom among other extensions, processes, threads and plans.

use std::fs;

use monom_pg_test::{Connection, plan_nodes, wait_until};

use crate::shop::*;

/// The signals that each thread of a process blocks, apart from its first.
fn extra_threads(pid: i32) -> Vec<u64> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task"))
        .unwrap()
        .map(Result::unwrap);
    let statuses = tasks
        .filter(|task| task.file_name() != *pid.to_string())
        .filter_map(|task| fs::read_to_string(task.path().join("status")).ok());
    let mask = |status: String| {
        u64::from_str_radix(&status.split_once("SigBlk:\t").unwrap().1[..16], 16).unwrap()
    };
    statuses.map(mask).collect()
}

#[track_caller]
fn assert_single_threaded(db: &mut Connection) {
    let pid = db.backend_pid();
    // The kernel lists a thread for a moment after it has been joined.
    wait_until("the backend has one thread", || {
        extra_threads(pid).is_empty()
    });
}

#[test]
fn a_preloaded_library_leaves_other_databases_and_look_alikes_alone() {
    let server = server(&[("shared_preload_libraries", "monom")]);
    let model: Vec<u8> = trained(&server, "shop")
        .value("SELECT model FROM monom_internal.models WHERE relation = 'orders'::regclass");
    let mut db = server.create_plain_database("plain");
    db.run(TABLES);
    db.run("CREATE SCHEMA monom_internal; CREATE TABLE monom_internal.models (relation regclass PRIMARY KEY, model bytea, binding int)");
    db.execute(
        "INSERT INTO monom_internal.models VALUES ('orders', $1, 0)",
        &[&model],
    )
    .unwrap();
    let mut db = server.connect("plain");
    assert_postgres(&mut db, SCAN);
    assert_postgres(&mut db, JOIN);
    assert_eq!(db.take_notices(), []);
    assert_eq!(db.error("CREATE EXTENSION monom").sqlstate, "42P06");
}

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
    // With no workers the leader runs the whole plan, in parallel mode all the same.
    for workers in [0, 2] {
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
            db.run("COMMIT; SELECT FROM numbers");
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

#[test]
fn pg_stat_statements_and_auto_explain_work_on_either_side() {
    let server = server(&[
        ("auto_explain.log_min_duration", "0"),
        ("pg_stat_statements.track_planning", "on"),
    ]);
    if !server
        .connect("postgres")
        .value::<bool>("SELECT 'pg_stat_statements' IN (SELECT name FROM pg_available_extensions)")
    {
        return eprintln!("skipped: this PostgreSQL has no contrib modules");
    }
    trained(&server, "shop").run("CREATE EXTENSION pg_stat_statements");
    let others = "pg_stat_statements, auto_explain";
    for libraries in [
        format!("monom, {others}"),
        format!("{others}, monom"),
        others.to_owned(),
    ] {
        server.configure(&[("shared_preload_libraries", &libraries)]);
        server.restart();
        let mut db = server.connect("shop");
        db.run("SELECT pg_stat_statements_reset(); SET auto_explain.log_level = notice; SET auto_explain.log_analyze = on");
        let rows = db.planned_rows(SCAN);
        db.take_notices();
        db.run(SCAN);
        assert!(
            db.take_notices()[0]
                .message
                .contains(&format!(" rows={rows} ")),
            "{libraries}"
        );
        let calls = "SELECT calls FROM pg_stat_statements WHERE query LIKE 'SELECT * FROM orders WHERE a =%'";
        assert_eq!(db.value::<i64>(calls), 1);
        db.run("SET auto_explain.log_nested_statements = on; SET pg_stat_statements.track = 'all'");
        db.run(&format!(
            "{} SELECT monom_explain('{JOIN}', true), monom_estimate('{SCAN}')",
            train("orders")
        ));
        assert_all_learned(&mut db);
    }
}

#[test]
fn threads_block_signals_and_end_with_the_training() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    for options in ["architecture => 'classic', hidden => 256", "hidden => 256"] {
        db.run(&format!(
            "SELECT monom_train_joins({JOIN_CONDITION}, {options}, queries => 100, epochs => 1, threads => 3)"
        ));
        assert_single_threaded(&mut db);
        let mut reader = server.connect("shop");
        reader.run(&format!(
            "{SCAN}; {JOIN}; SELECT monom_score('orders', queries => 20, pairs => 20)"
        ));
        assert_single_threaded(&mut reader);
    }

    let mut observer = server.connect("shop");
    let endless = Running::start(
        db,
        &format!("SELECT monom_train('orders', {ENDLESS}, threads => 3)"),
    );
    wait_until("the threads have started", || {
        extra_threads(endless.pid).len() == 3
    });
    // SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM and SIGURG.
    let signals = [1, 2, 3, 10, 12, 14, 15, 23]
        .iter()
        .fold(0, |all, signal| all | 1 << (signal - 1));
    assert!(
        extra_threads(endless.pid)
            .iter()
            .all(|blocked| blocked & signals == signals)
    );
    observer.run(&format!("SELECT pg_cancel_backend({})", endless.pid));
    assert_single_threaded(&mut endless.finish().0);
}
