//! A training shows its progress in `pg_stat_activity`.

use crate::support::shop::*;

#[test]
fn the_percentage_follows_the_query_and_goes_with_the_training() {
    let server = server(&[("compute_query_id", "on")]);
    let mut db = server.create_database("shop");
    db.run(TABLES);
    let sql = format!(
        "SELECT monom_train('orders', {ENDLESS}){}",
        " -- é".repeat(500)
    );
    let training = Running::start(server.connect("shop"), &sql);
    let shown = "query ~ '^SELECT monom_train.* /\\* training: \"orders\", overall: \\d+% \\*/$' AND query_id <> 0";
    training.wait_until(&mut db, shown);
    let pid = training.pid;
    db.run(&format!("SELECT pg_cancel_backend({pid})"));
    let (_connection, result) = training.finish();
    assert!(result.is_err());
    let text: String = db.value(&format!(
        "SELECT query FROM pg_stat_activity WHERE pid = {pid}"
    ));
    assert!(sql.starts_with(&text), "{text}");
}
