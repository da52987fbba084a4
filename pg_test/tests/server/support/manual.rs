//! Reads SQL out of the pages in `docs/`, so that tests run what users are told to run.

use std::fs;

use monom_pg_test::checkout;

/// Returns the first SQL block after `heading` in `docs/<page>.md`.
pub fn documented_sql(page: &str, heading: &str) -> String {
    let manual = fs::read_to_string(checkout().join(format!("docs/{page}.md"))).unwrap();
    let section = manual.split_once(heading).unwrap().1;
    section
        .split_once("```sql")
        .unwrap()
        .1
        .split_once("```")
        .unwrap()
        .0
        .to_owned()
}
