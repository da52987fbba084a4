//! Reads SQL out of the pages in `docs/`, so that tests run what users are told to run.

use std::fs;

use monom_pg_test::checkout;

/// The SQL block that follows a heading of the manual.
pub fn documented(page: &str, heading: &str) -> String {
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
