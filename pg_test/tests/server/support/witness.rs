//! Witness functions, which raise a warning that names the role that runs them, and checks that none has run.

use monom_pg_test::{Connection, Server};

use crate::support::shop::*;

/// `witness(n)` warns of who runs it, and under which search path.
pub const WITNESS: &str = "
    CREATE FUNCTION witness(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF n = 0 THEN RAISE WARNING 'run by % under %', current_user, current_setting('search_path'); END IF;
        RETURN n;
    END $$;";

pub const ROWS: &str =
    "SELECT n AS id, n % 50 AS a, n % 50 AS b, n % 50 AS c FROM generate_series(1, 20000) n";

/// Parsing it runs the witness.
pub const CHECKED: &str = "$$a + cardinality('{1}'::own.checked[])$$";

pub const QUICK_ALONE: &str = "queries => 20, pairs => 0";

/// The body of a function of eve's that warns whenever another role runs it.
pub fn witness(result: &str) -> String {
    format!(
        "IMMUTABLE LANGUAGE plpgsql AS $w$ BEGIN
           IF current_user <> 'eve' THEN RAISE WARNING 'run by %', current_user; END IF; RETURN {result};
         END $w$"
    )
}

/// A superuser's connection and eve's. She may create in `public`, and owns the table `own.t`.
pub fn database(server: &Server, version: &str) -> (Connection, Connection) {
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
pub fn assert_unseen(db: &mut Connection, sql: &str) {
    db.run(sql);
    let seen: Vec<_> = warnings(db)
        .into_iter()
        .filter(|warning| warning.message.starts_with("run by"))
        .collect();
    assert_eq!(seen, [], "{sql}");
}

/// Runs the advice, and gives its commands.
#[track_caller]
pub fn follow_unseen(admin: &mut Connection) -> Vec<String> {
    let commands: Vec<String> = admin.column("SELECT command FROM monom_advise()");
    assert_unseen(admin, "SELECT");
    commands
        .iter()
        .for_each(|command| assert_unseen(admin, command));
    commands
}
