//! Models on a hot standby, before and after its promotion.

use monom_pg_test::Run;

use crate::support::shop::*;

#[test]
fn a_standby_serves_follows_and_after_promotion_trains() {
    let primary = server(&[]);
    let mut db = trained(&primary, "shop");
    let standby = primary.standby();
    let mut reader = standby.connect("shop");
    assert_all_learned(&mut reader);
    assert_eq!(state(&mut reader, "orders"), "ready");
    assert_eq!(export(&mut reader, "orders"), export(&mut db, "orders"));
    reader.run(&format!(
        "SELECT monom_explain('{JOIN}', true), monom_score('orders', queries => 20, pairs => 20)"
    ));
    for call in [
        &train("orders"),
        "SELECT monom_drop('orders')",
        "CALL monom_refresh()",
    ] {
        assert_eq!(reader.error(call).sqlstate, "25006");
    }
    let dump = standby.command("pg_dump", "shop").succeed().stdout;
    assert!(dump.contains("\npublic.orders\t\\\\x"));

    reader.run(&format!("PREPARE scan AS {SCAN}; EXECUTE scan"));
    db.run("SELECT monom_drop('orders')");
    standby.wait_for_replay(&primary);
    assert_postgres(&mut reader, SCAN);
    assert_eq!(
        reader.planned_rows("EXECUTE scan"),
        reader.planned_rows(SCAN)
    );
    db.run(&train_joins());
    standby.wait_for_replay(&primary);
    assert_all_learned(&mut reader);

    standby.promote();
    assert_all_learned(&mut reader);
    assert_all_learned(&mut standby.connect("shop"));
    reader.run(&train("orders"));
    assert_all_learned(&mut reader);
}

#[test]
fn unlogged_tables_break_nothing_on_a_standby() {
    let primary = server(&[]);
    let mut db = trained(&primary, "shop");
    db.run(&format!(
        "ALTER TABLE customers SET UNLOGGED;
         CREATE TABLE events (LIKE orders) PARTITION BY LIST (a);
         CREATE TABLE kept PARTITION OF events FOR VALUES IN (7, 8, 9, 10, 11, 12);
         CREATE UNLOGGED TABLE passing PARTITION OF events DEFAULT;
         INSERT INTO events TABLE orders; ANALYZE events; {}",
        train("events")
    ));
    let standby = primary.standby();
    let mut reader = standby.connect("shop");
    assert_learned(&mut reader, SCAN);
    for table in ["kept", "events"] {
        assert_eq!(reader.true_rows(&SCAN.replace("orders", table)), 100.0);
    }
    assert_eq!(reader.error("TABLE customers").sqlstate, "0A000");
    assert_eq!(
        ["monom_models", "monom_joins"].map(|view| reader.true_rows(&format!("TABLE {view}"))),
        [3.0, 1.0]
    );
    assert_eq!(export(&mut reader, "orders"), export(&mut db, "orders"));
    assert_eq!(warnings(&mut reader), []);
    let mut pg_dump = standby.command("pg_dump", "shop");
    let dump = pg_dump.arg("--no-unlogged-table-data").succeed().stdout;
    assert!(dump.contains("\npublic.customers\t\\\\x"));
}
