//! The copies of models that connections share.

use std::fs;

use monom_pg_test::Connection;

use crate::shop::*;

/// The copies that a connection has mapped. Only the server may read its own maps.
fn mapped(db: &mut Connection) -> Vec<String> {
    db.column(
        "SELECT substring(line FROM '\\d+ +/.*') FROM string_to_table(pg_read_file('/proc/self/maps', 0, 1000000), E'\\n') line
         WHERE line ~ 'pgsql_tmp_monom' ORDER BY 1",
    )
}

#[test]
fn connections_map_the_same_files_and_follow_a_new_training() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let [mut first, mut second] = [(); 2].map(|()| server.connect("shop"));
    assert_all_learned(&mut first);
    assert_all_learned(&mut second);
    assert_eq!(mapped(&mut first).len(), 3);
    assert_eq!(mapped(&mut first), mapped(&mut second));

    db.run(&format!(
        "UPDATE orders SET a = 7, b = 7 WHERE a < 4; ANALYZE orders; BEGIN; {}",
        train_joins()
    ));
    assert_all_learned(&mut db);
    db.run("ROLLBACK");
    assert!(
        server
            .connect("shop")
            .value::<bool>("SELECT bool_and(state <> 'unusable') FROM monom_models")
    );
    db.run(&train_joins());
    assert!(first.q_error(SCAN) < 1.1 && server.connect("shop").q_error(SCAN) < 1.1);

    let database: u32 = db.value("SELECT oid FROM pg_database WHERE datname = 'shop'");
    let copies = server
        .data_directory()
        .join(COPIES)
        .join(database.to_string());
    db.run("SELECT monom_drop('orders'); DROP TABLE customers");
    let left = ["models", "join_sets"].map(|kind| fs::read_dir(copies.join(kind)).unwrap().count());
    assert_eq!(left, [0, 0]);
}

#[test]
fn a_model_serves_when_no_copy_can_be_made() {
    let server = server(&[]);
    drop(trained(&server, "shop"));
    let _ = fs::remove_dir_all(server.data_directory().join("base/pgsql_tmp"));
    server.write_data_file("base/pgsql_tmp", "in the way");
    let mut db = server.connect("shop");
    assert_all_learned(&mut db);
    assert!(mapped(&mut db).is_empty() && warnings(&mut db).is_empty());
}
