//! A refresh uses the watched statements as its training workload.

use monom_pg_test::Connection;

use crate::support::shop::QUICK;
use crate::support::watch::*;

#[test]
fn a_refresh_trains_on_the_watched_statements_that_its_user_may_see() {
    let server = watching_server(&[]);
    let mut admin = server.create_database("shop");
    admin.run(&format!(
        "{EVENTS} CREATE TABLE kinds AS SELECT n AS a, 'kind ' || n AS name FROM generate_series(0, 49) n;
         CREATE ROLE ann LOGIN; ALTER TABLE events OWNER TO ann; ALTER TABLE kinds OWNER TO ann;
         SELECT monom_train_joins('{{events.a = kinds.a}}', {QUICK})"
    ));
    admin.run("SELECT FROM events WHERE 31337 > id AND b IN (1, 2) AND c IS NOT NULL");
    admin
        .query(
            "SELECT FROM events JOIN kinds USING (a) WHERE name = $1",
            &[&"kind 3"],
        )
        .unwrap();
    let mut ann = server.connect_as("shop", "ann");
    let used = |db: &mut Connection| {
        db.run("UPDATE events SET c = c + 1; SELECT pg_stat_force_next_flush()");
        db.take_notices();
        db.run("CALL monom_refresh()");
        let notices = db.take_notices().into_iter().map(|notice| notice.message);
        notices
            .filter(|message| message.contains("watched"))
            .collect::<Vec<_>>()
    };
    assert_eq!(used(&mut ann), [""; 0]);
    assert_eq!(
        used(&mut admin),
        ["filters and joins of watched statements in the workload: 3"]
    );
    assert!(ann.value::<bool>(
        "SELECT bool_and(state = 'ready' AND options::text !~ '31337') FROM monom_models"
    ));
}
