//! Past a stated limit, training refuses and planning falls back.

use monom_pg_test::Connection;

use crate::support::shop::*;

#[test]
fn training_refuses_before_it_reads_the_table() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{TABLES} {GATE}"));
    // Any reading would now wait, and so fail in another way.
    let mut gatekeeper = server.connect("shop");
    gatekeeper.run(CLOSE_GATE);
    db.run("SET lock_timeout = 1");
    for (options, named) in [
        (
            "columns => ARRAY(SELECT 'a + ' || generate_series(1, 65))",
            "columns",
        ),
        ("columns => '{}'", "columns"),
        ("workload => array_fill('x'::text, '{200001}')", "workload"),
        ("workload => ARRAY[repeat('x', 7 << 20)]", "workload"),
        ("queries => 200001", "queries"),
        ("pairs => 200001", "pairs"),
        ("hidden => 1025", "hidden"),
        ("hidden => 0", "hidden"),
        ("epochs => 10001", "epochs"),
        ("batch_size => 65537", "batch_size"),
        ("threads => 257", "threads"),
        ("lambda => 'NaN'", "lambda"),
        ("c => 'Infinity'", "c"),
    ] {
        let refusal = db.error(&format!("SELECT monom_train('orders', {options})"));
        assert!(
            refusal.message.contains(&format!("\"{named}\"")) && !refusal.hint.is_empty(),
            "{refusal:?}"
        );
    }
    let deep = db.error(
        "SELECT monom_train('orders', ARRAY[repeat('abs(', 20000) || 'a' || repeat(')', 20000)])",
    );
    assert!(
        ["54000", "54001"].contains(&&*deep.sqlstate),
        "{}",
        deep.sqlstate
    );
    assert_eq!(stored_counts(&mut db), [0, 0, 0]);

    db.run("DO $$BEGIN FOR n IN 0..512 LOOP EXECUTE format('CREATE TABLE t%s AS SELECT 1 AS k', n); END LOOP; END$$");
    let many = db.error(
        "SELECT monom_train_joins(ARRAY(SELECT format('t0.k = t%s.k', generate_series(1, 512))))",
    );
    assert_eq!(many.sqlstate, "54000", "{many:?}");
}

#[test]
fn training_works_at_the_limits_of_columns_and_hidden_units() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    let columns: Vec<String> = (1..=64)
        .map(|number| format!("i % 20 AS c{number}"))
        .collect();
    db.run(&format!(
        "CREATE TABLE wide AS SELECT {} FROM generate_series(1, 400) i; ANALYZE wide",
        columns.join(", ")
    ));
    db.run("SELECT monom_train('wide', ARRAY(SELECT 'c' || generate_series(1, 64)), hidden => 1024, queries => 20, epochs => 1)");
    assert_learned(&mut db, "SELECT * FROM wide WHERE c1 = 7 AND c64 = 7");
}

/// Returns why the condition falls back, after asserting that the estimate is then PostgreSQL's. Returns an empty
/// string for a learned condition.
fn fallback_reason(db: &mut Connection, condition: &str) -> String {
    let query = format!("SELECT * FROM orders WHERE {condition}");
    let reasons: Vec<String> =
        db.value(&format!("SELECT left_out FROM monom_explain($${query}$$)"));
    if !reasons.is_empty() {
        assert_postgres(db, &query);
    }
    reasons
        .iter()
        .map(|line| line.rsplit_once(": ").unwrap())
        .map(|(_clause, reason)| reason)
        .collect()
}

#[test]
fn planning_falls_back_past_the_limits_of_lists_depth_and_alternatives() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let list = |length: usize| {
        let values: Vec<_> = (0..length).map(|n| (n * 3).to_string()).collect();
        format!("a IN ({})", values.join(", "))
    };
    assert_eq!(fallback_reason(&mut db, &list(10_000)), "");
    assert_eq!(
        fallback_reason(&mut db, &list(10_001)),
        "it has more than 10000 values"
    );

    let nested = |depth: usize| {
        (0..depth).fold("a = 7".to_owned(), |inner, n| {
            format!("(a <> {n} {} {inner})", ["AND", "OR"][(depth - n) % 2])
        })
    };
    assert_eq!(fallback_reason(&mut db, &nested(30)), "");
    assert!(fallback_reason(&mut db, &nested(40)).contains("nested"));
    assert!(fallback_reason(&mut db, &nested(1000)).contains("nested"));

    let alternatives = |count: usize| {
        (0..count)
            .map(|n| format!("a = {n} AND b = {n}"))
            .collect::<Vec<_>>()
            .join(" OR ")
    };
    assert_eq!(fallback_reason(&mut db, &alternatives(32)), "");
    assert_eq!(
        fallback_reason(&mut db, &alternatives(33)),
        "it has too many alternatives across columns"
    );

    let joins: String = (1..70)
        .map(|n| format!(" JOIN customers c{n} ON c{n}.id = customer"))
        .collect();
    let rows: f64 = db.value(&format!(
        "SELECT monom_estimate('SELECT a FROM orders{joins} WHERE a = 7 AND b = 7')"
    ));
    assert!((50.0..200.0).contains(&rows), "{rows}");
}
