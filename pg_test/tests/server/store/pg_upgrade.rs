//! Models survive `pg_upgrade`.

use crate::support::shop::*;

#[test]
fn models_survive_pg_upgrade_with_the_worker_on_or_the_library_not_preloaded() {
    let mut server = server(&[]);
    let original = export(&mut trained_by(&server, "shop", "alice"), "orders");
    for preloaded in ["monom", ""] {
        server = server.upgrade(&[
            ("shared_preload_libraries", preloaded),
            ("monom.refresh_interval", "1"),
        ]);
        let mut db = server.connect_as("shop", "alice");
        db.run("ANALYZE orders, customers");
        // pg_upgrade leaves the markers behind.
        if preloaded.is_empty() {
            assert!(state(&mut db, "orders").starts_with("ready: a marker is missing"));
            db.run("CALL monom_refresh()");
        }
        assert_all_learned(&mut server.connect_as("shop", "alice"));
        assert_eq!(export(&mut db, "orders"), original);
        assert_eq!(db.error("TABLE monom_internal.models").sqlstate, "42501");
    }
    let mut db = server.connect("shop");
    db.run("DROP TABLE customers");
    assert_eq!(stored_counts(&mut db), [1, 0, 1]);
}
