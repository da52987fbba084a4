//! Models through `pg_dump` and a restore, in every format and from partial dumps.

use monom_pg_test::{Run, Server};

use crate::support::estimates::Estimates;
use crate::support::shop::*;

fn run_as(server: &Server, user: &str, database: &str, line: &str) -> String {
    let mut words = line.split(' ');
    let mut command = server.command(words.next().unwrap(), database);
    command.env("PGUSER", user).args(words).succeed().stderr
}

const PSQL: &str = "psql --quiet --set=ON_ERROR_STOP=1 --file=dump";

/// Returns a plain dump of `shop`, without the `\restrict` lines, which hold a new random key each time.
fn dump_text(server: &Server, options: &[&str]) -> String {
    let dump = server.command("pg_dump", "shop").args(options).succeed();
    let lines = dump.stdout.lines();
    let kept: Vec<&str> = lines.filter(|line| !line.contains("restrict ")).collect();
    kept.join("\n")
}

#[test]
fn training_leaves_no_trace_in_the_dump_of_a_schema() {
    let server = server(&[]);
    let mut db = empty_database_of(&server, "shop", "alice");
    db.run(&format!(
        "CREATE EXTENSION monom; CREATE SCHEMA app; SET search_path = app, public; {TABLES}
         CREATE MATERIALIZED VIEW regions AS SELECT DISTINCT region FROM customers;
         CREATE TABLE events (LIKE orders) PARTITION BY LIST (a);
         CREATE TABLE rest PARTITION OF events DEFAULT; INSERT INTO events TABLE orders"
    ));
    let before = dump_text(&server, &["--schema-only"]);
    db.run(&[train_joins(), train("regions"), train("events")].concat());
    assert_eq!(dump_text(&server, &["--schema-only"]), before);

    db.run(
        "CREATE TABLE copy (LIKE orders INCLUDING ALL);
         CREATE TABLE more (LIKE events INCLUDING ALL); ALTER TABLE events ATTACH PARTITION more FOR VALUES IN (99);
         CREATE SCHEMA moved; ALTER TABLE customers SET SCHEMA moved; ALTER TABLE moved.customers SET SCHEMA app",
    );
    assert!(!dump_text(&server, &["--table=app.*"]).contains("monom"));
    for (database, option) in [("one", "--schema=app"), ("all", "--extension=plpgsql")] {
        assert!(!dump_text(&server, &[option]).contains("monom"), "{option}");
        let mut copy = server.create_plain_database(database);
        let dump = format!("pg_dump --file=dump {option}");
        run_as(&server, "postgres", "shop", &dump);
        run_as(&server, "postgres", database, PSQL);
        assert_eq!(copy.true_rows("TABLE app.orders"), 2000.0);
    }
}

#[test]
fn an_owner_who_is_no_superuser_dumps_and_restores_in_every_format() {
    let server = server(&[]);
    let mut db = trained_by(&server, "shop", "alice");
    db.run(
        "CREATE TABLE events (day int, a int, b int) PARTITION BY RANGE (day);
         CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (5);
         CREATE TABLE late PARTITION OF events FOR VALUES FROM (5) TO (10);
         INSERT INTO events SELECT i / 200, i % 20, i % 20 FROM generate_series(0, 1999) i;
         CREATE INDEX ON orders (lower(note));
         ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers",
    );
    db.run(&(train("events") + &train("orders")));
    let original = export(&mut db, "orders");
    let ways = [
        ("pg_dump --file=dump", PSQL),
        ("pg_dump --file=dump --column-inserts", PSQL),
        (
            "pg_dump --file=custom --format=custom",
            "pg_restore --single-transaction custom --dbname=",
        ),
        (
            "pg_dump --file=parallel --format=directory --jobs=3",
            "pg_restore --jobs=3 parallel --dbname=",
        ),
    ];
    for (number, (dump, restore)) in ways.into_iter().enumerate() {
        let name = format!("copy{number}");
        let mut copy = empty_database_of(&server, &name, "alice");
        let restore = restore.replace("--dbname=", &format!("--dbname={name}"));
        assert_eq!(run_as(&server, "alice", "shop", dump), "");
        assert_eq!(run_as(&server, "alice", &name, &restore), "");
        copy.run("ANALYZE orders, customers, events");
        assert_all_learned(&mut copy);
        assert_learned(
            &mut copy,
            "SELECT * FROM orders WHERE mood = 'calm' AND lower(note) = 'note 7' AND a = 7",
        );
        assert_learned(
            &mut server.connect(&name),
            "SELECT * FROM late WHERE a = 7 AND b = 7",
        );
        assert_eq!(export(&mut copy, "orders"), original);
        assert_eq!(
            stored_counts(&mut server.connect(&name)),
            [3, 1, 5],
            "{dump}"
        );
    }
    assert_eq!(
        run_as(
            &server,
            "alice",
            "shop",
            "pg_restore --clean --dbname=shop custom"
        ),
        ""
    );
    assert_eq!(stored_counts(&mut server.connect("shop")), [3, 1, 5]);
}

#[test]
fn partial_dumps_bring_the_models_of_the_tables_that_they_hold() {
    let server = server(&[]);
    let mut db = trained_by(&server, "shop", "alice");
    let restored = |name: &str, before: &str, options: &str| {
        let mut copy = empty_database_of(&server, name, "alice");
        copy.run(before);
        run_as(
            &server,
            "alice",
            "shop",
            &format!("pg_dump --file=dump {options}"),
        );
        run_as(&server, "alice", name, PSQL);
        let mut copy = server.connect(name);
        copy.run("ANALYZE");
        copy
    };
    let mut copy = restored("excluded", "", "--exclude-table=customers");
    assert_learned(&mut copy, SCAN);
    assert_eq!(
        (
            stored_counts(&mut copy),
            copy.true_rows("TABLE monom_joins")
        ),
        ([1, 1, 1], 0.0)
    );
    copy.run(&train("orders"));
    assert_eq!(stored_counts(&mut copy), [1, 0, 1]);

    let mut copy = restored(
        "no_models",
        "",
        "--exclude-table-data=monom_internal.dumped_models",
    );
    assert_postgres(&mut copy, SCAN);
    assert_eq!(stored_counts(&mut copy), [0, 0, 0]);

    let needs = "CREATE EXTENSION monom; CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad')";
    let mut copy = restored("alone", needs, "--table=orders");
    assert_eq!(stored_counts(&mut copy), [0, 0, 0]);
    import(&mut copy, "orders", &export(&mut db, "orders")).unwrap();
    assert_learned(&mut server.connect("alone"), SCAN);

    restored(
        "named",
        needs,
        "--table=orders --table=monom_internal.dumped_models",
    );
    assert_learned(&mut server.connect("named"), SCAN);

    // Disabled triggers must not leave the models in the table that everyone may read.
    let mut copy = restored("data_only", "", "--schema-only");
    run_as(
        &server,
        "postgres",
        "shop",
        "pg_dump --file=dump --data-only --disable-triggers",
    );
    run_as(&server, "postgres", "data_only", PSQL);
    copy.run("ANALYZE");
    assert_all_learned(&mut copy);
    assert_eq!(copy.true_rows("TABLE monom_internal.dumped_models"), 0.0);
}

#[test]
fn a_dump_restored_beside_its_tables_keeps_their_joins_apart() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    run_as(&server, "postgres", "shop", "pg_dump --file=dump");
    db.run("CREATE SCHEMA old; ALTER TABLE orders SET SCHEMA old; ALTER TABLE customers SET SCHEMA old; ALTER TYPE mood SET SCHEMA old");
    run_as(&server, "postgres", "shop", PSQL);
    let joins: Vec<String> = db.column("SELECT condition FROM monom_joins ORDER BY 1");
    assert_eq!(
        joins,
        [
            "old.orders.customer = old.customers.id",
            "orders.customer = customers.id"
        ]
    );
    db.run("DROP SCHEMA old CASCADE; ANALYZE");
    assert_all_learned(&mut db);
    assert_eq!(stored_counts(&mut db), [2, 1, 2]);
}

#[test]
fn a_restore_keeps_apart_columns_that_have_swapped_names() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run("ALTER TABLE customers RENAME id TO x; ALTER TABLE customers RENAME region TO id; ALTER TABLE customers RENAME x TO region");
    let mut copy = server.create_plain_database("copy");
    run_as(&server, "postgres", "shop", "pg_dump --file=dump");
    run_as(&server, "postgres", "copy", PSQL);
    copy.run("ANALYZE");
    assert_eq!(state(&mut copy, "customers"), "ready");
    copy.assert_exact("customers WHERE id = 3");
    copy.assert_exact("customers WHERE region = 3");
}

#[test]
fn markers_are_added_when_the_library_is_no_longer_preloaded() {
    let server = server(&[("shared_preload_libraries", "monom")]);
    assert_eq!(stored_counts(&mut trained(&server, "shop")), [2, 1, 0]);
    assert_all_learned(&mut server.connect("shop"));
    run_as(&server, "postgres", "shop", "pg_dump --file=dump");
    server.configure(&[("shared_preload_libraries", "")]);
    server.restart();

    let mut db = server.connect("shop");
    assert_postgres(&mut db, SCAN);
    assert!(state(&mut db, "orders").starts_with("ready: a marker is missing"));
    db.run("CALL monom_refresh()");
    assert_all_learned(&mut server.connect("shop"));

    let mut copy = server.create_plain_database("copy");
    run_as(&server, "postgres", "copy", PSQL);
    copy.run("ANALYZE");
    assert_all_learned(&mut copy);
    assert_eq!(stored_counts(&mut copy), [2, 1, 2]);
}
