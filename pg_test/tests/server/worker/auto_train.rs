//! `monom.auto_train`: the worker follows the advice, and looks after what it has trained.

use monom_pg_test::{Connection, Server, wait_until};

use crate::support::shop::*;
use crate::support::watch::*;
use crate::support::witness::WITNESS;

/// Creates a database whose tables belong to alice, and returns her connection and that of the application's role.
fn shop(server: &Server) -> (Connection, Connection) {
    let mut alice = empty_database_of(server, "shop", "alice");
    alice.run(&format!(
        "CREATE EXTENSION monom; {EVENTS}
         CREATE TABLE few AS SELECT n AS id, n % 3 AS kind FROM generate_series(1, 500) n; ANALYZE few;
         GRANT SELECT ON events, few TO PUBLIC"
    ));
    server.connect("shop").run("CREATE ROLE app LOGIN");
    (alice, server.connect_as("shop", "app"))
}

fn automatic_server() -> Server {
    watching_server(&[("monom.auto_train", "on"), ("monom.refresh_interval", "1")])
}

fn scan() -> String {
    format!("SELECT * FROM events WHERE {FILTER}")
}

/// Runs a statement over and over, until `condition` holds for the observer.
#[track_caller]
fn run_until(app: &mut Connection, sql: &str, observer: &mut Connection, condition: &str) {
    wait_until(condition, || {
        repeat(app, 10, sql);
        observer.value(&format!("SELECT EXISTS (SELECT FROM {condition})"))
    });
}

fn wait_for_rounds(db: &mut Connection, count: i64) {
    let rounds = "SELECT rounds FROM monom_internal.status()";
    let first: i64 = db.value(rounds);
    wait_until("some rounds have passed", || {
        db.value::<i64>(rounds) >= first + count
    });
}

#[test]
fn another_roles_statements_are_trained_for_as_the_owner_once_that_is_worth_it() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run(&format!(
        "{WITNESS} CREATE STATISTICS seen ON (witness(kind)) FROM few"
    ));
    let join =
        format!("SELECT count(*) FROM events JOIN few USING (id) WHERE {FILTER} AND kind < 5");
    repeat(&mut app, 2, &scan());
    wait_for_rounds(&mut alice, 3);
    assert_eq!(state(&mut alice, "events"), "none");

    let logged = server.log().len();
    run_until(&mut app, &join, &mut alice, "monom_joins");
    assert_learned(&mut app, &scan().replace('*', "a"));
    assert_eq!(
        alice.value::<Vec<String>>(
            "SELECT columns FROM monom_models WHERE relation = 'events'::regclass"
        ),
        ["id", "a", "b", "c"]
    );
    let log = &server.log()[logged..];
    assert!(
        log.contains("monom trained \"shop.public.events and 1 more\"")
            && log.contains("run by alice")
    );
    assert_eq!(
        log.matches("run by ").count(),
        log.matches("run by alice under pg_catalog, pg_temp")
            .count()
    );

    alice.run("INSERT INTO events TABLE events; SELECT pg_stat_force_next_flush()");
    run_until(
        &mut app,
        &join,
        &mut alice,
        "monom_models WHERE rows = 100000",
    );
    let status = "SELECT last_round > now() - '1 min'::interval AND problem IS NULL AND stale_models = 0 FROM monom_status";
    wait_until("all is well", || app.value(status));
    assert!(watched_statements(&mut server.connect("shop"), "monom_internal.models").is_empty());
}

#[test]
fn only_the_workers_own_models_are_dropped_and_a_users_is_only_widened() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run("CREATE TABLE mine AS TABLE events; CREATE TABLE claimed AS TABLE events; GRANT SELECT ON mine, claimed TO app; ANALYZE");
    alice.run("SELECT monom_train('mine', ARRAY['id', 'a'], queries => 100, epochs => 3)");
    let all = ["events", "mine", "claimed"]
        .map(|table| scan().replace("events", table))
        .join(";");
    run_until(
        &mut app,
        &all,
        &mut alice,
        "monom_models WHERE 'c' = ANY (columns) HAVING count(*) = 3",
    );
    let mine = "SELECT concat(columns, options ->> 'epochs') FROM monom_models WHERE relation = 'mine'::regclass";
    assert_eq!(alice.value::<String>(mine), "{id,a,b,c}3");
    alice.run(&train("claimed"));

    let mut admin = server.connect("shop");
    let backdate = "UPDATE monom_internal.models SET binding = jsonb_set(binding::jsonb, '{made_by_worker,used_at}', '1', false)";
    admin.run(backdate);
    wait_for_rounds(&mut alice, 3);
    assert_eq!(stored_counts(&mut admin)[0], 3);
    admin.run(&format!("SELECT monom_reset(); {backdate}"));
    wait_until("the unused model is dropped", || {
        state(&mut alice, "events") == "none"
    });
    wait_for_rounds(&mut alice, 2);
    assert_eq!(stored_counts(&mut admin)[0], 2);
}

#[test]
fn what_the_worker_adds_never_keeps_a_users_model_from_being_refreshed() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run("ALTER TABLE events ADD code text; UPDATE events SET code = id");
    alice.run("VACUUM FULL ANALYZE events");
    alice.run(&format!(
        "SELECT monom_train('events', ARRAY['a'], {QUICK})"
    ));
    let join =
        format!("SELECT count(*) FROM events JOIN few USING (id) WHERE {FILTER} AND code::int > 0");
    run_until(&mut app, &join, &mut alice, "monom_joins");
    repeat(&mut app, 20, &join);
    wait_for_rounds(&mut alice, 3);
    alice.run("TRUNCATE few; UPDATE events SET code = 'none'; INSERT INTO events TABLE events; SELECT pg_stat_force_next_flush()");
    wait_until("the user's model is refreshed", || {
        alice.value("SELECT count(*) = 1 FROM monom_models WHERE rows = 100000")
    });
    assert_eq!(state(&mut alice, "few"), "none");
}

#[test]
fn a_users_model_of_a_parent_replaces_the_workers_of_a_partition() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run("CREATE TABLE parent (LIKE events) PARTITION BY RANGE (id); ALTER TABLE parent ATTACH PARTITION events DEFAULT");
    run_until(&mut app, &scan(), &mut alice, "monom_models");
    alice.run(&train("parent"));
    assert_eq!(
        alice.column::<String>("SELECT relation::text FROM monom_models"),
        ["parent"]
    );
}

#[test]
fn a_user_keeps_the_workers_model_of_a_child_or_of_a_partition_that_is_named() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run("CREATE TABLE parent (LIKE events); ALTER TABLE events INHERIT parent");
    run_until(&mut app, &scan(), &mut alice, "monom_models");
    alice.run(&train("parent"));
    assert_eq!(state(&mut alice, "events"), "ready");

    alice.run("ALTER TABLE events NO INHERIT parent; DROP TABLE parent");
    alice.run("CREATE TABLE parent (LIKE events) PARTITION BY RANGE (id); ALTER TABLE parent ATTACH PARTITION events DEFAULT");
    alice.run(&format!(
        "SELECT monom_train_joins(ARRAY['parent.id = events.id'], {QUICK})"
    ));
    assert_eq!(alice.value::<i64>("SELECT count(*) FROM monom_joins"), 1);
}

#[test]
fn a_workers_model_that_fails_a_joined_tables_refresh_is_dropped() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run(&train("few"));
    alice.run("CREATE STATISTICS quotient ON (1000 / (c + 1)) FROM events; ANALYZE events");
    let join = "SELECT count(*) FROM events JOIN few USING (id) WHERE a = 7 AND b = 7 AND 1000 / (c + 1) = 125";
    run_until(
        &mut app,
        join,
        &mut alice,
        "monom_joins, monom_models WHERE columns::text LIKE '%1000 /%'",
    );
    alice.run(
        "INSERT INTO events (id, c) VALUES (-1, -1); INSERT INTO few SELECT id + 500, kind FROM few;
         SELECT pg_stat_force_next_flush()",
    );
    wait_until("the user's model is refreshed", || {
        alice.value("SELECT count(*) = 1 FROM monom_models WHERE rows = 1000")
    });
}

#[test]
fn a_locked_table_holds_up_no_other() {
    let server = watching_server(&[("monom.refresh_interval", "1")]);
    let (mut alice, mut app) = shop(&server);
    alice.run(&format!(
        "CREATE TABLE locked AS TABLE events; ANALYZE locked; {}",
        train("few")
    ));
    repeat(&mut alice, 3, &scan().replace("events", "locked"));
    alice.run("BEGIN; LOCK locked, few");
    let mut admin = server.connect("shop");
    admin.run("ALTER SYSTEM SET monom.auto_train = on");
    admin.run("SELECT pg_reload_conf()");
    run_until(
        &mut app,
        &scan(),
        &mut admin,
        "monom_models WHERE relation = 'events'::regclass",
    );
    assert!(!server.log().contains("monom gave way"));
}

#[test]
fn a_failing_job_backs_off_and_shows_in_the_status() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    run_until(&mut app, &scan(), &mut alice, "monom_models");
    alice.run(&train("few"));
    alice.run("TRUNCATE events, few");
    wait_for_rounds(&mut alice, 12);
    let failures = |table: &str| {
        server
            .log()
            .matches(&format!(
                "could not refresh the model of \"shop.public.{table}\""
            ))
            .count()
    };
    assert_eq!((failures("events"), failures("few")), (3, 4));
    assert_eq!(state(&mut alice, "events"), "none");
    let problem = "SELECT problem FROM monom_status";
    assert_eq!(
        alice.value::<String>(problem),
        "the worker could not refresh the model of \"public.few\": cannot train a model for \"few\". It is empty"
    );
    assert_eq!(
        app.value::<String>(problem),
        "the worker could not refresh the model of a table: the server's log says why"
    );
    assert_eq!(
        app.value::<i64>("SELECT count(*) FROM monom_internal.list_jobs()"),
        0
    );
    alice.run("SELECT monom_drop('few')");
    wait_until("the problem is gone", || {
        alice.value::<Option<String>>(problem).is_none()
    });
}

#[test]
fn training_gives_way_and_goes_on_after_a_crash_and_a_failover() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    alice.run(&GATE.replace("orders", "events"));
    let standby = server.standby();
    let mut admin = server.connect("shop");
    admin.run(CLOSE_GATE);
    let waiting =
        "pg_stat_activity WHERE backend_type = 'monom worker' AND wait_event = 'advisory'";
    run_until(&mut app, &scan(), &mut admin, waiting);
    alice.run("SET lock_timeout = '60s'; ALTER TABLE events ADD extra int");
    run_until(&mut app, &scan(), &mut admin, waiting);
    assert_eq!(
        alice.value::<Option<String>>("SELECT problem FROM monom_status"),
        None
    );
    standby.wait_for_replay(&server);
    standby.promote();

    server.crash_and_recover();
    for server in [&server, &standby] {
        let mut admin = server.connect("shop");
        run_until(
            &mut server.connect_as("shop", "app"),
            &scan(),
            &mut admin,
            "monom_models",
        );
    }
    let mut admin = server.connect("postgres");
    admin.run("DROP DATABASE shop WITH (FORCE)");
    wait_for_rounds(&mut server.create_database("next"), 2);
}

#[test]
fn nothing_is_trained_that_a_subscriber_might_not_take() {
    let server = automatic_server();
    let (mut alice, mut app) = shop(&server);
    server
        .connect("shop")
        .run("CREATE PUBLICATION everything FOR ALL TABLES");
    run_until(
        &mut app,
        &scan(),
        &mut alice,
        "monom_status WHERE problem LIKE '%publication%'",
    );
    assert_eq!(state(&mut alice, "events"), "none");
}
