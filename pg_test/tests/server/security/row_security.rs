//! `monom.row_security`: a tenant gets the estimates that it would get by naming itself, and nothing else changes.

use monom_pg_test::{Connection, Server, plan_nodes};

use crate::support::shop::*;
use crate::support::watch::*;

/// Tenant 1 has half of the tickets, and each tenant has one status, so PostgreSQL underestimates its own.
const TICKETS: &str = "
CREATE TABLE tickets AS SELECT n AS id, org, org % 10 AS status FROM generate_series(1, 40000) n,
    LATERAL (SELECT CASE WHEN n % 2 = 0 THEN 1 ELSE n / 2 % 200 + 2 END) tenant (org);
CREATE INDEX ON tickets (org); ANALYZE tickets;
CREATE FUNCTION inlined() RETURNS int STABLE LANGUAGE sql AS $$ SELECT current_setting('app.org')::int $$;
CREATE FUNCTION opaque() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN current_setting('app.org'); END $$;
CREATE FUNCTION own_orgs() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT inlined()';
CREATE FUNCTION is_admin() RETURNS boolean STABLE LANGUAGE plpgsql AS 'BEGIN RETURN false; END';
CREATE ROLE app LOGIN; GRANT SELECT ON tickets TO app;
ALTER TABLE tickets ENABLE ROW LEVEL SECURITY; CREATE POLICY tenant ON tickets USING (org = inlined());
SELECT monom_train('tickets', queries => 2000, epochs => 2, threads => 1);";
const TURN_ON: &str = "ALTER ROLE app SET monom.row_security = on";
const QUERY: &str = "SELECT * FROM tickets WHERE status = 7";

fn owner_and_tenant(server: &Server) -> (Connection, Connection) {
    let mut owner = server.create_database("portal");
    owner.run(TICKETS);
    owner.run(TURN_ON);
    let mut app = server.connect_as("portal", "app");
    app.run("SET app.org = 17");
    (owner, app)
}

fn set_policy(owner: &mut Connection, condition: &str) {
    owner.run(&format!(
        "ALTER POLICY tenant ON tickets USING ({condition})"
    ));
}

#[test]
fn a_policy_is_estimated_as_if_the_query_named_the_tenant() {
    let server = server(&[]);
    let (mut owner, mut app) = owner_and_tenant(&server);
    for policy in [
        "org = current_setting('app.org')::int",
        "org = (SELECT current_setting('app.org')::int)",
        "org = (SELECT current_setting('app.org'))::int",
        "org = inlined()",
        "org = (SELECT inlined())",
        "opaque() = org",
        "org = (SELECT opaque())",
        "(SELECT is_admin()) OR org = (SELECT opaque())",
        "is_admin() OR org = opaque()",
        "org = (SELECT (SELECT current_setting('app.org'))::int)",
        "org IN (SELECT opaque())",
        "org IN (SELECT own_orgs())",
        "org = ANY (ARRAY(SELECT own_orgs()))",
        "org IN (SELECT unnest(string_to_array(current_setting('app.org'), ',')::int[]))",
        "org = ANY (string_to_array(current_setting('app.org'), ',')::int[])",
    ] {
        set_policy(&mut owner, policy);
        for org in [1, 17, 18] {
            app.run(&format!("SET app.org = {org}"));
            for filter in ["true", "status = 7", "status = 1 AND id < 9000"] {
                let query = format!("SELECT * FROM tickets WHERE {filter}");
                let named = owner.planned_rows(&format!("{query} AND org = {org}"));
                assert_eq!(
                    app.planned_rows(&query),
                    named,
                    "{policy}, for {org}: {query}"
                );
            }
        }
    }
    app.run("SET app.org = 17");
    assert_learned(&mut app, QUERY);
}

#[test]
fn only_a_superuser_turns_it_on_and_privileges_still_count() {
    let server = server(&[]);
    let (mut owner, mut app) = owner_and_tenant(&server);
    owner.run(
        "CREATE ROLE other LOGIN; GRANT SELECT ON tickets TO other;
         CREATE TABLE secrets AS TABLE tickets; ANALYZE secrets;
         CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM secrets WHERE org <> 18;
         GRANT SELECT, UPDATE ON fenced TO app",
    );
    owner.run(&train("secrets"));
    assert_postgres(
        &mut app,
        "SELECT * FROM fenced WHERE org = 17 AND status = 7",
    );
    assert_postgres(
        &mut app,
        "UPDATE fenced SET id = 0 WHERE org = 17 AND status = 7 RETURNING id",
    );

    // Before the library is loaded, the server takes any value for the name.
    let mut other = server.connect_as("portal", "other");
    other.run("SET app.org = 17; SET monom.row_security = on");
    assert_postgres(&mut other, QUERY);
    assert_eq!(other.error("SET monom.row_security = on").sqlstate, "42501");
}

#[test]
fn a_function_that_fails_writes_or_recurses_changes_no_result() {
    let server = server(&[]);
    let (mut owner, mut app) = owner_and_tenant(&server);
    owner.run(
        "CREATE TABLE members AS SELECT 17 AS org; CREATE SEQUENCE calls; GRANT ALL ON members, calls TO app;
         CREATE FUNCTION member() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''run''; RETURN (TABLE members); END';
         CREATE FUNCTION counting() RETURNS int STABLE LANGUAGE sql AS 'SELECT nextval(''calls'')::int FROM members';
         CREATE FUNCTION recursing() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT min(org) FROM tickets); END'",
    );
    set_policy(&mut owner, "org = (SELECT member())");
    app.run("BEGIN");
    assert!((90.0..110.0).contains(&app.planned_rows(QUERY)));
    let locks = "SELECT count(*) FROM pg_locks WHERE relation = 'members'::regclass";
    assert_eq!((app.value::<i64>(locks), app.take_notices()), (0, vec![]));
    app.run("COMMIT; SET statement_timeout = '60s'");
    owner.run("BEGIN; LOCK members");
    app.run(&format!("EXPLAIN {QUERY}"));
    owner.run("COMMIT; ALTER FUNCTION opaque SET client_min_messages = warning");
    app.run("SET app.org = 'none'");
    for value in [
        "opaque()",
        "inlined()",
        "counting()",
        "recursing()",
        "nextval('calls')::int",
    ] {
        set_policy(&mut owner, &format!("org = (SELECT {value})"));
        app.run(&format!("EXPLAIN {QUERY}; {QUERY} LIMIT 0"));
    }
    assert!(!owner.value::<bool>("SELECT is_called FROM calls"));
    assert_eq!(app.value::<String>("SHOW client_min_messages"), "notice");
    set_policy(&mut owner, "org = (SELECT opaque())");
    assert_eq!(app.error(QUERY).sqlstate, "22P02");
    set_policy(&mut owner, "org = (SELECT recursing())");
    assert_eq!(app.error(QUERY).sqlstate, "54001");
}

#[test]
fn an_arm_that_the_query_skips_is_not_evaluated() {
    let server = server(&[]);
    let (mut owner, mut app) = owner_and_tenant(&server);
    owner.run(
        "CREATE FUNCTION endless() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT 1 FROM pg_sleep(3600)'",
    );
    app.run("SET statement_timeout = '60s'");
    for (policy, named) in [
        (
            "(SELECT NOT is_admin()) OR org IN (SELECT endless())",
            "true",
        ),
        (
            "org = 7 OR ((SELECT is_admin()) AND org IN (SELECT endless()))",
            "org = 7",
        ),
    ] {
        set_policy(&mut owner, policy);
        let expected = owner.planned_rows(&format!("{QUERY} AND {named}"));
        assert_eq!(app.planned_rows(QUERY), expected, "{policy}");
    }
}

#[test]
fn an_operator_that_is_inlined_to_a_function_is_not_given_an_array() {
    let server = server(&[]);
    let (mut owner, mut app) = owner_and_tenant(&server);
    owner.run(
        "CREATE FUNCTION same(int, int) RETURNS boolean IMMUTABLE LANGUAGE sql AS 'SELECT int4eq($1, $2)';
         CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = same)",
    );
    set_policy(&mut owner, "org === ANY (SELECT own_orgs())");
    app.run("SET app.org = 1; SET enable_material = off");
    assert_eq!(app.planned_rows("TABLE tickets"), 20_000.0);
}

#[test]
fn a_prepared_statement_is_planned_for_each_tenant() {
    for preloaded in ["", "monom"] {
        let server = server(&[("shared_preload_libraries", preloaded)]);
        let (mut owner, mut app) = owner_and_tenant(&server);
        set_policy(&mut owner, "org = (SELECT opaque())");
        app.run("PREPARE plain AS TABLE tickets; PREPARE latest (int) AS TABLE tickets ORDER BY id LIMIT $1");
        for _ in 0..4 {
            for (org, rows) in [(17, 100.0), (1, 20000.0)] {
                app.run(&format!("SET app.org = {org}"));
                for execute in ["EXECUTE plain", "EXECUTE latest (5)"] {
                    let plan = app.plan(execute);
                    let scan = plan_nodes(&plan)
                        .into_iter()
                        .find(|node| node["Relation Name"] == "tickets");
                    assert_eq!(
                        scan.unwrap()["Plan Rows"],
                        rows,
                        "{preloaded}: {execute} for {org}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_cached_plan_is_for_one_tenant_only_while_it_is_that_tenants() {
    let server = server(&[]);
    let (mut owner, mut app) = owner_and_tenant(&server);
    owner.run(
        "CREATE TABLE parts (LIKE tickets) PARTITION BY HASH (id); GRANT SELECT ON parts TO app;
         DO $$ BEGIN FOR n IN 0..31 LOOP
             EXECUTE format('CREATE TABLE part_%s PARTITION OF parts FOR VALUES WITH (MODULUS 32, REMAINDER %1$s)', n);
         END LOOP; END $$;
         INSERT INTO parts TABLE tickets; CREATE INDEX ON tickets (id); ANALYZE;
         ALTER TABLE parts ENABLE ROW LEVEL SECURITY; CREATE POLICY tenant ON parts USING (org = (SELECT opaque()))",
    );
    owner.run(&train("parts"));
    set_policy(
        &mut owner,
        "org = (SELECT opaque()) AND (id = (SELECT max(id) FROM parts) OR id > 0)",
    );
    app.run(
        "PREPARE partitioned AS TABLE parts; PREPARE mixed AS TABLE tickets;
         PREPARE lookup AS SELECT * FROM tickets WHERE id BETWEEN 30 AND 40; PREPARE generic (int) AS SELECT *, $1 FROM tickets",
    );
    let rows_for_two_tenants = |app: &mut Connection, execute: &str| {
        [17, 1].map(|org| {
            app.run(&format!("SET app.org = {org}"));
            app.planned_rows(execute)
        })
    };
    for execute in ["EXECUTE partitioned", "EXECUTE mixed"] {
        let [small, large] = rows_for_two_tenants(&mut app, execute);
        assert!(
            small < 200.0 && large > 10_000.0,
            "{execute}: {small}, {large}"
        );
    }
    // An index finds few rows whoever the tenant is, so the first tenant's plan stays.
    set_policy(&mut owner, "org = (SELECT opaque())");
    assert_eq!(rows_for_two_tenants(&mut app, "EXECUTE lookup"), [1.0; 2]);
    app.run("SET plan_cache_mode = force_generic_plan");
    let [first, second] = rows_for_two_tenants(&mut app, "EXECUTE generic (1)");
    assert!(
        first == second && (150.0..250.0).contains(&first),
        "{first}"
    );
}

#[test]
fn withheld_models_are_reported_until_the_setting_is_on() {
    let server = watching_server(&[]);
    let mut owner = server.create_database("portal");
    owner.run(TICKETS);
    owner.run("SELECT monom_drop('tickets'); DROP INDEX tickets_org_idx; CREATE ROLE tenant ROLE app; GRANT SELECT ON tickets TO tenant");
    let run = || {
        let mut app = server.connect_as("portal", "app");
        app.run("SET ROLE tenant; SET app.org = 17");
        repeat(&mut app, 5, QUERY);
    };
    let advice = "SELECT command || ': ' || reason FROM monom_advise()";
    run();
    let withheld = "models are withheld from \"tickets\", since row security applies and monom.row_security is off";
    assert!(
        watched_statement(&mut owner, "status =")
            .reason
            .unwrap()
            .contains(withheld)
    );
    let rows = owner.column::<String>(advice);
    assert!(
        rows.len() == 1 && rows[0].starts_with(&format!("-- {TURN_ON}: {withheld}")),
        "{rows:?}"
    );

    owner.run(TURN_ON);
    run();
    let rows = owner.column::<String>(advice);
    assert!(rows.len() == 1 && rows[0].contains("'org'"), "{rows:?}");
    let command: String = owner.value("SELECT command FROM monom_advise()");
    owner.run(&command);
    run();
    let statement = watched_statement(&mut owner, "status =");
    assert!(
        statement.q_error < Some(2.0) && statement.monom_calls > 0,
        "{statement:?}"
    );
    assert!(!statement.reason.unwrap_or_default().contains("withheld"));
}
