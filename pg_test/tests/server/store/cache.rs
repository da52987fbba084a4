//! Each backend's cache of models, and its limit `monom.cache_size`.

use monom_pg_test::Connection;

use crate::support::shop::*;

/// Returns how many blocks of stored models are read to plan a query.
fn blocks_read(db: &mut Connection, query: &str) -> i64 {
    let read = "SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class WHERE oid = 'monom_internal.models'::regclass";
    db.run("BEGIN");
    let before: i64 = db.value(read);
    assert_learned(db, query);
    let after: i64 = db.value(read);
    db.run("COMMIT");
    after - before
}

#[test]
fn the_cache_keeps_what_fits_and_evicts_the_least_recently_used() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(TABLES);
    for table in ["first", "second", "third"] {
        db.run(&format!(
            "CREATE TABLE {table} AS TABLE orders; ANALYZE {table}; {}",
            train(table)
        ));
    }
    let size: i64 = db.value("SELECT max(size_bytes) FROM monom_models");
    let loads = |cache_size: i64, tables: &[&str]| {
        let mut db = server.connect("shop");
        db.run(&format!("SET monom.cache_size = '{}kB'", cache_size / 1024));
        let is_loaded = |table: &&str| {
            // A shared copy would hide that a model is loaded.
            let _ = std::fs::remove_dir_all(copies_directory(&server, "shop"));
            blocks_read(&mut db, &SCAN.replace("orders", table)) > 0
        };
        tables.iter().map(is_loaded).collect::<Vec<_>>()
    };
    let visits = ["first", "second", "first", "third", "first", "second"];
    assert_eq!(
        loads(100 * size, &visits),
        [true, true, false, true, false, false]
    );
    assert_eq!(
        loads(size * 5 / 2, &visits),
        [true, true, false, true, false, true]
    );
    assert_eq!(loads(0, &visits), [true; 6]);

    db.run(&format!(
        "{} SET monom.cache_size = 0; ANALYZE",
        train_joins()
    ));
    assert_all_learned(&mut db);
    let mut db = server.connect("shop");
    db.run("SET monom.cache_size = 0");
    assert_learned(&mut db, JOIN);
    assert_all_learned(&mut db);
}
