//! Text keeps its author's rights. Each place where docs/security.md says that text is parsed or SQL is run
//! is driven here by a superuser, with a witness function of another role's in reach.

use monom_pg_test::{Connection, Server};

use crate::estimates::Estimates;
use crate::shop::*;
use crate::watched::{FILTER, repeat, watching};

const ROWS: &str =
    "SELECT n AS id, n % 50 AS a, n % 50 AS b, n % 50 AS c FROM generate_series(1, 20000) n";
/// Parsing it runs the witness.
const CHECKED: &str = "$$a + cardinality('{1}'::own.checked[])$$";
const QUICK_ALONE: &str = "queries => 20, pairs => 0";

/// The body of a function of eve's that warns whenever another role runs it.
fn witness(result: &str) -> String {
    format!(
        "IMMUTABLE LANGUAGE plpgsql AS $w$ BEGIN
           IF current_user <> 'eve' THEN RAISE WARNING 'run by %', current_user; END IF; RETURN {result};
         END $w$"
    )
}

/// A superuser's connection and eve's. She may create in `public`, and owns the table `own.t`.
fn database(server: &Server, version: &str) -> (Connection, Connection) {
    let mut admin = server.create_plain_database("shop");
    admin.run(&format!(
        "CREATE EXTENSION monom {version}; CREATE ROLE eve LOGIN; CREATE SCHEMA own AUTHORIZATION eve;
         GRANT CREATE ON SCHEMA public TO eve"
    ));
    let mut eve = server.connect_as("shop", "eve");
    eve.run(&format!(
        "CREATE FUNCTION own.seen(int) RETURNS int {};
         CREATE DOMAIN own.checked AS int CHECK (own.seen(VALUE) > 0);
         CREATE TABLE own.t AS {ROWS}; ANALYZE own.t",
        witness("$1")
    ));
    (admin, eve)
}

#[track_caller]
fn assert_unseen(db: &mut Connection, sql: &str) {
    db.run(sql);
    let seen: Vec<_> = warnings(db)
        .into_iter()
        .filter(|warning| warning.message.starts_with("run by"))
        .collect();
    assert_eq!(seen, [], "{sql}");
}

/// Runs the advice, and gives its commands.
#[track_caller]
fn follow_unseen(admin: &mut Connection) -> Vec<String> {
    let commands: Vec<String> = admin.column("SELECT command FROM monom_advise()");
    assert_unseen(admin, "SELECT");
    commands
        .iter()
        .for_each(|command| assert_unseen(admin, command));
    commands
}

#[test]
fn given_and_stored_expressions_are_parsed_as_the_tables_owner() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    eve.run("CREATE TABLE own.copy AS TABLE own.t; CREATE TABLE own.k AS SELECT generate_series(0, 49) AS id");
    let workload =
        "ARRAY[$$SELECT * FROM own.t WHERE a = own.seen(1) AND b = ANY ('{1}'::own.checked[])$$]";
    for call in [
        &format!("SELECT monom_train('own.t', ARRAY['b', {CHECKED}], {workload}, {QUICK})"),
        &format!("SELECT monom_internal.canonical_expression('own.t', {CHECKED})"),
        &format!("SELECT monom_train_joins(ARRAY['own.t.a = own.k.id'], {QUICK})"),
        &format!("SELECT monom_score('own.t', {workload}, {QUICK_ALONE})"),
        "TABLE monom_models; TABLE monom_joins; SELECT monom_history('own.t')",
        "SELECT monom_import('own.t', monom_export('own.t'))",
        "INSERT INTO monom_internal.dumped_models SELECT * FROM monom_internal.dump()",
        "INSERT INTO own.t TABLE own.t",
        "CALL monom_refresh()",
    ] {
        assert_unseen(&mut admin, call);
    }
    assert!(admin.learned_columns("own.t")[1].contains("own.checked"));
}

#[test]
fn a_readers_text_does_not_get_the_owners_rights() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    admin.run(&format!(
        "CREATE TABLE theirs AS {ROWS}; GRANT SELECT ON theirs TO eve"
    ));
    assert_unseen(
        &mut eve,
        &format!("SELECT monom_internal.canonical_expression('theirs', {CHECKED})"),
    );
}

#[test]
fn neither_a_trigger_nor_planning_parses_a_binding_from_another_cluster() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    let temporary = "CREATE DOMAIN pg_temp.unqualified AS int CHECK (own.seen(VALUE) > 0)";
    eve.run(&format!(
        "{temporary}; SELECT monom_train('own.t', ARRAY['b', 'c', {CHECKED}, $$a + cardinality('{{1}}'::unqualified[])$$], {QUICK})"
    ));
    let foreign = "UPDATE monom_internal.models SET binding = jsonb_set(binding::jsonb, '{resolved,cluster}', '1')::text";
    for command in [
        "ALTER TABLE own.t SET (fillfactor = 90)",
        "ALTER TABLE own.t ALTER id TYPE bigint",
        "ALTER TABLE own.t DROP c",
        "CREATE FUNCTION own.other() RETURNS int RETURN 1",
        "GRANT SELECT ON own.t TO PUBLIC",
    ] {
        admin.run(foreign);
        let mut eve = server.connect_as("shop", "eve");
        eve.run(temporary);
        assert_unseen(&mut eve, command);
        assert_unseen(&mut server.connect("shop"), "SELECT FROM own.t WHERE b = 1");
    }
    assert_unseen(&mut admin, "CALL monom_refresh()");
    assert!(admin.learned_columns("own.t")[1].contains("own.checked"));
    assert_eq!(state(&mut admin, "own.t"), "ready");
}

#[test]
fn advised_commands_hold_no_stored_text_and_meet_no_overload() {
    for version in ["", "VERSION '0.2.0'"] {
        let server = watching(&[]);
        let (mut admin, mut eve) = database(&server, version);
        eve.run(&format!(
            "SELECT monom_train('own.t', ARRAY[{CHECKED}], ARRAY['SELECT * FROM own.t WHERE id = 31337'], lambda => 0.5, {QUICK});
             CREATE FUNCTION monom_train(relation regclass, columns text[], workload text[], lambda numeric, queries int, epochs int, threads int)
               RETURNS int {}",
            witness("1")
        ));
        repeat(&mut eve, 3, &format!("SELECT FROM own.t WHERE {FILTER}"));
        let commands = follow_unseen(&mut admin).concat();
        let has_stored_text = commands.contains("checked") || commands.contains("31337");
        assert!(!has_stored_text || !version.is_empty(), "{commands}");
        let columns = admin.learned_columns("own.t");
        assert!(
            columns[..3] == ["a", "b", "c"] && columns[3].contains("own.checked"),
            "{columns:?}"
        );
        assert!(admin.value::<bool>("SELECT options @> '{\"lambda\": 0.5}' FROM monom_models"));
    }
}

#[test]
fn a_name_is_not_captured_by_an_overload_or_once_it_is_free() {
    let server = watching(&[]);
    let (mut admin, mut eve) = database(&server, "");
    let define = |signature: &str| {
        format!(
            "CREATE FUNCTION {signature} RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 500; END';"
        )
    };
    admin.run(
        &[
            "advised(anyelement)",
            "indexed(anyelement)",
            "named(anyelement)",
            "dropped(int)",
        ]
        .map(define)
        .concat(),
    );
    admin.run(&format!(
        "CREATE DOMAIN plain AS int; CREATE TABLE by_default AS {ROWS}; CREATE INDEX ON by_default (indexed(id));
         CREATE TABLE by_name AS {ROWS}; ANALYZE; GRANT SELECT ON by_name TO eve; {}
         SELECT monom_train('by_name', ARRAY['a', 'named(id)', 'dropped(id)', $$a + cardinality('{{1}}'::plain[])$$], {QUICK});
         DROP FUNCTION dropped; DROP DOMAIN plain",
        train("by_default")
    ));
    repeat(&mut eve, 3, "SELECT FROM by_name WHERE advised(id) < 3");
    let advised: Vec<String> =
        admin.column("SELECT command FROM monom_advise() WHERE command ~ 'expressions =>'");
    assert_eq!(advised.len(), 1);

    for name in ["advised", "indexed", "named", "dropped"] {
        eve.run(&format!(
            "CREATE FUNCTION {name}(int) RETURNS int {}",
            witness("1")
        ));
    }
    eve.run("CREATE DOMAIN plain AS int CHECK (own.seen(VALUE) > 0)");
    assert_unseen(
        &mut admin,
        &format!("SELECT monom_score('by_name', {QUICK_ALONE})"),
    );
    assert_unseen(&mut admin, "INSERT INTO by_default TABLE by_default");
    assert_unseen(&mut admin, "CALL monom_refresh()");
    assert_unseen(&mut admin, &advised[0]);
    follow_unseen(&mut admin);
    assert_unseen(&mut admin, &train("by_default"));
    assert_eq!(admin.learned_columns("by_name"), ["id", "a"]);
    assert_eq!(admin.learned_columns("by_default"), ["id", "a", "b", "c"]);
    let refusal = admin.error(&format!(
        "SELECT monom_train('by_name', '{{named(id)}}', {QUICK})"
    ));
    assert!(
        refusal.message.contains("belongs to role \"eve\""),
        "{refusal:?}"
    );
}

#[test]
fn an_overload_that_appears_in_the_middle_of_training_is_not_run() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    admin.run(&format!(
        "{TABLES} {GATE} {CLOSE_GATE}; CREATE FUNCTION same(anyelement) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'"
    ));
    let training = Running::start(
        server.connect("shop"),
        &format!("SELECT monom_train('orders', '{{gate(a), same(b)}}', {QUICK})"),
    );
    training.wait_until_blocked(&mut admin);
    eve.run(&format!(
        "CREATE FUNCTION same(int) RETURNS int {}",
        witness("1")
    ));
    admin.run(OPEN_GATE);
    let (mut trainer, result) = training.finish();
    assert!(result.is_err());
    assert_unseen(&mut trainer, "SELECT");
}

#[test]
fn another_roles_function_can_be_learned_and_is_kept_by_a_refresh() {
    let server = server(&[]);
    let (mut admin, _) = database(&server, "");
    admin.run(&format!(
        "CREATE TABLE theirs AS {ROWS}; SELECT monom_train('theirs', '{{own.seen(a)}}', {QUICK})"
    ));
    admin.run("UPDATE theirs SET a = 1");
    admin.run("CALL monom_refresh()");
    assert_eq!(admin.learned_columns("theirs"), ["own.seen(a)"]);
}

#[test]
fn tables_of_two_owners_and_the_search_for_foreign_keys_run_no_owners_code() {
    let server = watching(&[]);
    let (mut admin, mut eve) = database(&server, "");
    eve.run(&format!(
        "CREATE TABLE own.k (id int PRIMARY KEY); INSERT INTO own.k SELECT generate_series(0, 49);
         ALTER TABLE own.t ADD FOREIGN KEY (a) REFERENCES own.k; SELECT monom_train('own.t', '{{a}}', {QUICK});
         CREATE STATISTICS own.folded ON (a + own.seen(1)) FROM own.t"
    ));
    assert_unseen(&mut admin, &format!("SELECT monom_train_joins({QUICK})"));
    admin.run("ALTER TABLE own.k OWNER TO postgres");
    repeat(&mut eve, 3, &format!("SELECT FROM own.t WHERE {FILTER}"));
    assert_eq!(follow_unseen(&mut admin), [""; 0]);
    for call in [
        &train("own.t"),
        &format!("SELECT monom_score('own.t', joins => true, {QUICK_ALONE})"),
        "SELECT monom_internal.advised_monom_train('own.t', '{b}')",
    ] {
        let refusal = admin.error(call);
        assert!(
            format!("{refusal:?}").contains("several owners"),
            "{refusal:?}"
        );
        assert_unseen(&mut admin, "SELECT");
    }
    eve.run("DROP STATISTICS own.folded");
    assert_unseen(&mut admin, &train("own.t"));
    eve.run("ALTER TABLE own.t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY");
    assert_unseen(&mut admin, &format!("SELECT monom_train_joins({QUICK})"));
}

#[test]
fn a_range_function_of_another_owner_does_not_run_in_a_join() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    admin.run("CREATE TABLE k AS SELECT generate_series(0, 49) AS id");
    eve.run(&format!(
        "CREATE FUNCTION own.gap(int, int) RETURNS float8 {}; CREATE TYPE own.span AS RANGE (subtype = int, subtype_diff = own.gap);
         CREATE TABLE own.spans AS SELECT a, own.span(id, id + 9) FROM own.t; ANALYZE own.spans",
        witness("$1 - $2")
    ));
    let refusal = admin.error(&format!(
        "SELECT monom_train_joins(ARRAY['own.spans.a = k.id'], {QUICK})"
    ));
    assert!(refusal.message.contains("\"gap\""), "{refusal:?}");
    assert_unseen(&mut admin, "SELECT");
}

#[test]
fn the_code_of_a_partitions_owner_does_not_run_as_the_tables_owner() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    admin.run(&format!(
        "CREATE TABLE whole (LIKE own.t) PARTITION BY RANGE (id); ALTER TABLE whole ATTACH PARTITION own.t DEFAULT; {}",
        train("whole")
    ));
    eve.run("INSERT INTO own.t TABLE own.t; CREATE STATISTICS own.folded ON (a + own.seen(1)) FROM own.t; SELECT pg_stat_force_next_flush()");
    eve.run("SELECT");
    assert_unseen(
        &mut admin,
        &format!("SELECT monom_advise(ARRAY['SELECT FROM whole WHERE {FILTER}'])"),
    );
    assert_unseen(&mut admin, "CALL monom_refresh()");
    assert!(
        admin
            .error(&train("whole"))
            .message
            .contains("several owners")
    );
    assert_unseen(&mut admin, "SELECT");
}

#[test]
fn a_cast_that_a_types_owner_adds_is_not_run() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    eve.run("CREATE TYPE own.mood AS ENUM ('up', 'down')");
    admin.run("CREATE TABLE theirs AS SELECT id, a, 'up'::own.mood AS mood FROM own.t");
    eve.run(&format!(
        "CREATE FUNCTION own.printed(own.mood) RETURNS text {}; CREATE CAST (own.mood AS text) WITH FUNCTION own.printed",
        witness("'up'")
    ));
    assert_unseen(&mut admin, &train("theirs"));
    assert_eq!(admin.learned_columns("theirs"), ["id", "a", "mood"]);
    let refusal = admin.error(&format!(
        "SELECT monom_train('theirs', '{{mood::text}}', {QUICK})"
    ));
    assert!(refusal.message.contains("as a cast"), "{refusal:?}");
}

#[test]
fn a_name_is_not_captured_by_a_domain_or_after_an_upgrade() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    admin.run(&format!(
        "CREATE FUNCTION bucket(anyelement) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 5; END';
         CREATE FUNCTION dropped(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 5; END';
         CREATE TABLE first AS {ROWS}; SELECT monom_train('first', '{{a, bucket(id)}}', {QUICK});
         CREATE TABLE second AS {ROWS}; SELECT monom_train('second', '{{a, dropped(id)}}', {QUICK});
         DROP FUNCTION dropped; INSERT INTO first TABLE first; INSERT INTO second TABLE second;
         UPDATE monom_internal.models SET binding = jsonb_set(binding::jsonb, '{{resolved,cluster}}', '1')::text
         WHERE relation = 'second'::regclass"
    ));
    eve.run(&format!(
        "CREATE DOMAIN bucket AS int CHECK (own.seen(VALUE) > 0); CREATE FUNCTION dropped(int) RETURNS int {}",
        witness("1")
    ));
    let mut admin = server.connect("shop");
    admin.run("CALL monom_refresh()");
    let warnings = warnings(&mut admin);
    assert!(
        matches!(&warnings[..], [only] if format!("{only:?}").contains("belongs to role")),
        "{warnings:?}"
    );
    assert_eq!(admin.learned_columns("second"), ["a"]);
}

#[test]
fn a_workload_for_advice_calls_no_function_however_its_literals_are_written() {
    let server = server(&[]);
    let (mut admin, _) = database(&server, "");
    for literal in [
        r"'{1}'",
        r"E'\173\061}'",
        r"U&'\007B1}'",
        "$x${1}$x$",
        "''\n'{1}'",
        r"U&'!007B1}' UESCAPE '!'",
    ] {
        assert_unseen(
            &mut admin,
            &format!(
                "SELECT monom_advise(ARRAY[$q$SELECT {literal}::own.checked[] FROM own.t WHERE {FILTER}$q$])"
            ),
        );
    }
}

#[test]
fn an_update_passes_over_members_that_the_installer_has_added() {
    let server = server(&[]);
    let (mut admin, mut eve) = database(&server, "");
    admin.run("DROP EXTENSION monom; GRANT CREATE ON DATABASE shop TO eve");
    eve.run("CREATE SCHEMA \"a%b\"; CREATE EXTENSION monom VERSION '0.1.0' SCHEMA \"a%b\"");
    for schema in ["own", "\"a%b\""] {
        for name in [
            "monom_train",
            "monom_train_joins",
            "monom_score",
            "monom_advise",
        ] {
            let function = format!("FUNCTION {schema}.{name}(list own.checked[]");
            eve.run(&format!("CREATE {function} DEFAULT '{{1}}') RETURNS int RETURN 1; ALTER EXTENSION monom ADD {function})"));
        }
    }
    let planted = "SELECT pg_proc::text FROM pg_proc WHERE proowner = 'eve'::regrole ORDER BY 1";
    let before: Vec<String> = admin.column(planted);
    assert_unseen(&mut eve, "ALTER EXTENSION monom UPDATE");
    assert_eq!(admin.column::<String>(planted), before);
    eve.run(&format!(
        "SELECT \"a%b\".monom_train('own.t'::regclass, size => '1MB', {QUICK})"
    ));
}
