//! `monom-trainer report` on a live database.

use std::fs;

use monom_pg_test::Run;

use crate::support::shop::train;
use crate::support::watch::*;

#[test]
fn the_report_draws_a_database_and_keeps_its_text_as_text() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&EVENTS.replace("events", "\"<script>\""));
    let query = format!("SELECT id AS \"</code><img src=x>\" FROM \"<script>\" WHERE {FILTER}");
    repeat(&mut db, 3, &query);
    let draw = || {
        let mut report = server.command("monom-trainer", "shop");
        report.args(["report", "--output", "page.html"]).succeed();
        fs::read_to_string(server.directory().join("page.html")).unwrap()
    };
    let page = draw();
    assert!(page.contains("1000 times off") && page.contains("&lt;/code&gt;&lt;img src=x&gt;"));
    db.run(&train("\"<script>\""));
    repeat(&mut db, 3, &query);
    let page = draw();
    assert!(
        page.contains("1 have run under both") && page.contains("trained on 50000 rows"),
        "{page}"
    );
    assert!(
        !page.contains("<script") && !page.contains("<img") && !page.contains("1000 times off")
    );
}
