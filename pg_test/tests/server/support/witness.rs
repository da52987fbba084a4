//! Witness functions, which warn with the name of the role that runs them, and checks that they stayed silent.

use monom_pg_test::{Connection, Server};

use crate::support::shop::*;

/// Creates `witness(n)`, which for `n = 0` warns with the role that runs it and its search path.
pub const WITNESS: &str = "
    CREATE FUNCTION witness(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF n = 0 THEN RAISE WARNING 'run by % under %', current_user, current_setting('search_path'); END IF;
        RETURN n;
    END $$;";

pub const ROWS: &str =
    "SELECT n AS id, n % 50 AS a, n % 50 AS b, n % 50 AS c FROM generate_series(1, 20000) n";

/// An expression that runs the witness when it is parsed, through a domain's check.
pub const CHECKED: &str = "$$a + cardinality('{1}'::own.checked[])$$";

pub const QUICK_NO_PAIRS: &str = "queries => 20, pairs => 0";

/// Returns the body of a function of eve's that warns whenever another role runs it.
pub fn witness_body(result: &str) -> String {
    format!(
        "IMMUTABLE LANGUAGE plpgsql AS $w$ BEGIN
           IF current_user <> 'eve' THEN RAISE WARNING 'run by %', current_user; END IF; RETURN {result};
         END $w$"
    )
}

/// Returns a superuser's connection and eve's. She may create in `public`, and owns the table `own.t`.
pub fn admin_and_eve(server: &Server, version: &str) -> (Connection, Connection) {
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
        witness_body("$1")
    ));
    (admin, eve)
}

/// Runs `sql`, and asserts that no other role has run a function of eve's since the warnings were last read.
#[track_caller]
pub fn assert_witness_silent(db: &mut Connection, sql: &str) {
    db.run(sql);
    let seen: Vec<_> = warnings(db)
        .into_iter()
        .filter(|warning| warning.message.starts_with("run by"))
        .collect();
    assert_eq!(seen, [], "{sql}");
}

/// Runs the commands of `monom_advise`, asserts that none runs the witness, and returns them.
#[track_caller]
pub fn follow_advice_silently(admin: &mut Connection) -> Vec<String> {
    let commands: Vec<String> = admin.column("SELECT command FROM monom_advise()");
    assert_witness_silent(admin, "SELECT");
    commands
        .iter()
        .for_each(|command| assert_witness_silent(admin, command));
    commands
}
