//! `monom_explain` cannot change anything, even when it runs the query.

use crate::support::shop::*;

#[test]
fn monom_explain_cannot_write() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(
        "CREATE SEQUENCE counter; CREATE TEMPORARY TABLE scratch (n int);
         CREATE FUNCTION run(statement text) RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE statement; RETURN 1; END'",
    );
    let explain = |query: &str| format!("SELECT monom_explain($q${query}$q$, run => true)");
    for query in [
        "DELETE FROM orders",
        "WITH gone AS (DELETE FROM orders RETURNING a) TABLE gone",
        "SELECT * INTO made FROM orders",
        "SELECT 1; DELETE FROM orders",
        "TRUNCATE orders",
        "SELECT * FROM orders FOR UPDATE",
        "SELECT nextval('counter')",
        "SELECT run('DELETE FROM orders')",
        "SELECT run('SET transaction_read_only = off'), run('DELETE FROM orders')",
        "SELECT monom_drop('orders')",
    ] {
        let sqlstate = db.error(&explain(query)).sqlstate;
        assert!(
            ["22023", "25006", "25001"].contains(&&*sqlstate),
            "{query}: {sqlstate}"
        );
    }
    db.run(&explain(
        "SELECT run('INSERT INTO scratch VALUES (1)'), set_config('work_mem', '77MB', false)",
    ));
    db.run("SELECT monom_explain('DELETE FROM orders'), monom_estimate('DELETE FROM orders')");
    assert_eq!(
        [db.true_rows("TABLE orders"), db.true_rows("TABLE scratch")],
        [2000.0, 0.0]
    );
    assert!(
        db.value::<bool>("SELECT nextval('counter') = 1 AND current_setting('work_mem') <> '77MB'")
    );
}
