//! `monom-trainer report` on a live database.

use std::fs;

use monom_pg_test::Run;

use crate::support::shop::train;
use crate::support::watch::*;

#[test]
fn the_report_shows_the_evidence_and_keeps_its_text_as_text() {
    let server = watching_server(&[("monom.refresh_interval", "1")]);
    let mut db = server.create_database("shop");
    db.run(&EVENTS.replace("events", "\"<script>\""));
    db.run("CREATE TABLE few AS SELECT n AS id FROM generate_series(1, 500) n; ANALYZE few; SELECT monom_reset()");
    let query = format!(
        "SELECT id AS \"</code><img src=x>\"{} FROM \"<script>\" JOIN few USING (id) WHERE {FILTER}",
        ", id AS one_of_an_orms_columns".repeat(20)
    );
    db.run(&query);
    let trainer = |arguments: &[&str]| {
        server
            .command("monom-trainer", "shop")
            .args(arguments)
            .succeed()
    };
    let draw = || {
        trainer(&["report", "--output", "page.html"]);
        fs::read_to_string(server.directory().join("page.html")).unwrap()
    };
    let page = draw();
    assert!(page.contains("1000 times off") && page.contains("&lt;/code&gt;&lt;img src=x&gt;"));

    db.run(&train("\"<script>\""));
    repeat(&mut db, 6, &query);
    trainer(&["train", "few", "--queries", "100", "--epochs", "1"]);
    db.run("SET monom.watch = off; INSERT INTO few SELECT id + 500 FROM few; SELECT pg_stat_force_next_flush()");
    monom_pg_test::wait_until("the worker has run", || {
        db.value("SELECT count(*) > 0 FROM monom_internal.list_jobs()")
    });
    repeat(&mut server.connect("shop"), 2, &query);
    let page = draw();
    assert_eq!(
        db.column::<String>("SELECT left(query, 12) FROM monom_queries"),
        ["SELECT id AS"]
    );
    for part in [
        "net time saved",
        "over 1 watched statement.",
        "<b class=\"plain\">1</b>statements improved",
        "PostgreSQL&#39;s plan</figcaption><pre>Nested Loop\n  Seq Scan on &lt;script&gt;",
        "monom&#39;s plan</figcaption><pre>Hash Join",
        "1 by PostgreSQL and 1000 by monom, for the rows of &lt;script&gt;",
        "<code>SELECT ... FROM &quot;&lt;script&gt;&quot; JOIN few",
        "Of calls of like size",
        "<td>50000</td>",
        "Refresh &quot;public.few&quot;: done",
    ] {
        assert!(page.contains(part), "{part}: {page}");
    }
    assert!(
        !page.contains("<script") && !page.contains("<img") && !page.contains("1000 times off")
    );
}
