//! `monom-trainer` runs no code of a table's owner with the privileges of another role.

use monom_pg_test::{Run, Server};

use crate::support::trainer::*;

const TINY: &str = "--queries 100 --epochs 1 --threads 1";

/// Tables that each reach the witness function `noted` in their own way, except for `harmless`.
const TABLES: &str = "
    CREATE FUNCTION noted(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN IF n = 7 THEN RAISE WARNING 'ran as %', current_user; END IF; RETURN n; END $$;
    CREATE TABLE indexed AS SELECT n % 10 AS n, n % 3 AS m FROM generate_series(1, 100) n;
    CREATE TABLE counted AS TABLE indexed;
    CREATE TABLE operated AS TABLE indexed;
    CREATE TABLE modelled AS TABLE indexed;
    CREATE INDEX ON indexed (noted(n));
    CREATE STATISTICS noting ON (noted(n)) FROM counted;
    CREATE OPERATOR @@@ (function = noted, rightarg = int);
    CREATE INDEX ON operated ((@@@ n));
    CREATE TABLE parted (n int, m int) PARTITION BY LIST (noted(n));
    CREATE TABLE part PARTITION OF parted DEFAULT;
    INSERT INTO parted TABLE indexed;
    CREATE DOMAIN checked AS int CHECK (noted(VALUE) >= 0);
    CREATE TABLE listed AS SELECT ARRAY[n]::checked[] AS n, m FROM indexed;
    CREATE TYPE pair AS (n checked, m int);
    CREATE TABLE paired AS SELECT (n, m)::pair AS n, m FROM indexed;
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TABLE moody AS SELECT 'sad'::mood AS n, m FROM indexed;
    CREATE FUNCTION spoken(mood) RETURNS text LANGUAGE sql AS 'SELECT noted(7)::text';
    CREATE CAST (mood AS text) WITH FUNCTION spoken;
    CREATE TABLE harmless AS SELECT n::checked, 'Ab' || m AS word FROM indexed;
    CREATE INDEX ON harmless (lower(word))";

#[test]
fn the_owners_code_runs_only_for_the_owner_and_its_members() {
    let server = Server::start();
    let mut superuser = server.create_database(DATABASE);
    superuser.run(
        "CREATE ROLE ann LOGIN; CREATE ROLE member LOGIN IN ROLE ann; CREATE ROLE admin LOGIN IN ROLE ann, postgres;
         CREATE ROLE reader LOGIN IN ROLE pg_read_all_data; GRANT CREATE ON SCHEMA public TO ann",
    );
    let mut owner = server.connect_as(DATABASE, "ann");
    owner.run(TABLES);
    let run_as = |user: &str, arguments: &str| {
        let mut command = trainer(&server, arguments);
        command.env("PGUSER", user);
        command
    };
    let assert_refused = |user: &str, arguments: &str| {
        let messages = run_as(user, arguments).fail().stderr;
        let refusal = format!("would run code of role ann with the rights of role {user}");
        assert!(
            messages.contains(&refusal) && !messages.contains("ran as"),
            "{arguments}: {messages}"
        );
    };

    for table in [
        "indexed", "counted", "operated", "parted", "listed", "paired", "moody",
    ] {
        assert_refused("postgres", &format!("train {table} {TINY}"));
        let messages = run_as("postgres", &format!("train {table} {TINY} --columns m"))
            .succeed()
            .stderr;
        assert!(!messages.contains("ran as"), "{table}: {messages}");
    }
    for arguments in [
        "generate indexed -o q.sql",
        "tune indexed -o r.json",
        "score --joins indexed.m=counted.m",
    ] {
        assert_refused("postgres", arguments);
    }
    for user in ["admin", "reader"] {
        assert_refused(user, &format!("train indexed {TINY} -o model"));
    }
    for user in ["ann", "member"] {
        let messages = run_as(user, &format!("train indexed {TINY}"))
            .succeed()
            .stderr;
        assert!(messages.contains(&format!("ran as {user}")), "{messages}");
    }
    assert_fails_with(
        &mut run_as("reader", "train harmless"),
        "must be owner of table \"harmless\"",
    );

    run_as("postgres", &format!("train harmless {TINY}")).succeed();
    let learned: Vec<String> =
        owner.value("SELECT columns FROM monom_models WHERE relation = 'harmless'::regclass");
    assert_eq!(learned, ["n", "word", "lower(word)"]);

    owner.run("SELECT monom_train('modelled', '{m, noted(n)}', queries => 100, epochs => 1)");
    let score = |user: &str| run_as(user, "score modelled --queries 20").succeed().stderr;
    assert!(score("ann").contains("ran as ann") && !score("postgres").contains("ran as"));
}
