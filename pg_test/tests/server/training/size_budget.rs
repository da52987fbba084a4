//! The training option `size`, which sets a model's size budget.

use monom_pg_test::Run;

use crate::support::shop::*;

const WIDE: &str = "
    CREATE TABLE wide AS SELECT n AS id, n % 40 AS a, n % 40 AS b, md5(n::text) AS code, hashint4(n) AS noise
    FROM generate_series(1, 30000) n;
    CREATE TABLE kinds AS SELECT n AS a FROM generate_series(0, 39) n; ANALYZE";
const SIZE: &str = "SELECT size_bytes FROM monom_models WHERE relation = 'wide'::regclass";

#[test]
fn a_model_stays_within_its_size_through_joins_and_refreshes() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(WIDE);
    for (size, bytes) in [("0.5 MB", 512 << 10), ("60kB", 60 << 10)] {
        db.run(&format!(
            "SELECT monom_train('wide', size => '{size}', {QUICK})"
        ));
        assert!(
            (bytes / 2..=bytes).contains(&db.value::<i64>(SIZE)),
            "{size}"
        );
        assert_learned(&mut db, "SELECT FROM wide WHERE a = 7 AND b = 7");
    }
    db.run(&format!(
        "SELECT monom_train_joins('{{wide.a = kinds.a}}', {QUICK})"
    ));
    db.run("INSERT INTO wide SELECT -id, a, b, upper(code), -noise FROM wide LIMIT 10000; SELECT pg_stat_force_next_flush()");
    db.run("CALL monom_refresh()");
    assert_eq!(state(&mut db, "wide"), "ready");
    assert!(db.value::<i64>(SIZE) <= 60 << 10);

    let mut trainer = server.command("monom-trainer", "shop");
    trainer
        .args([
            "train",
            "wide",
            "--size=40kB",
            "--queries=100",
            "--epochs=1",
        ])
        .succeed();
    assert!(db.value::<i64>(SIZE) <= 40 << 10);
}

#[test]
fn a_size_that_is_malformed_or_too_small_is_refused_and_the_model_stays() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    for size in ["", "large", "-5kB", "5 parsecs", "NaN"] {
        let refusal = db.error(&format!("SELECT monom_train('orders', size => '{size}')"));
        assert!(
            refusal.message.contains("for option \"size\""),
            "{refusal:?}"
        );
    }
    assert!(
        db.error("SELECT monom_train('orders', size => '2kB')")
            .detail
            .contains("needs about")
    );
    assert_all_learned(&mut db);
}
