//! Columns that determine each other are estimated together, even for values too rare for the clusters.

use monom_pg_test::Server;

use crate::support::estimates::Estimates;

#[test]
fn functional_dependencies_may_be_finer_than_the_clusters() {
    let server = Server::start();
    let mut db = server.create_database("fine");
    db.run(
        "CREATE TABLE t AS SELECT n % 307 / 3 AS city, n % 307 AS postcode, n / 40 AS first, n / 40 + n % 7 AS last
         FROM generate_series(1, 40000) n",
    );
    db.learn("t");
    for value in [10, 35, 99] {
        db.assert_exact(&format!(
            "t WHERE city = {value} AND postcode = {value} * 3"
        ));
        db.assert_exact(&format!("t WHERE {value} * 9 BETWEEN first AND last"));
    }
}

#[test]
fn a_rare_value_is_estimated_with_the_columns_that_it_determines() {
    let server = Server::start();
    let mut db = server.create_database("trials");
    db.run(
        "CREATE TABLE homes AS SELECT code, abs(hashint4(code)) % 300 AS city, n % 2 AS side
         FROM generate_series(1, 15000) code, generate_series(1, 8) n",
    );
    db.learn("homes");
    for code in (7..15_000).step_by(997) {
        let city = format!("city = abs(hashint4({code})) % 300");
        let chain = [
            format!("code = {code} AND {city} AND side = 1"),
            format!("code = {code} AND {city}"),
            format!("code IN ({code}, {code} + 1) AND {city}"),
            format!("code IN ({code}, {code} + 1) AND {city} OR code = 3 AND side = 0"),
            format!("code >= {code} - 40 AND {city} OR code = 3 AND side = 0"),
        ];
        let sources = chain.map(|test| format!("homes WHERE {test}"));
        sources[..2]
            .iter()
            .for_each(|source| db.assert_near(source));
        let rows = sources.each_ref().map(|source| db.unrounded_rows(source));
        assert!(rows.is_sorted(), "{rows:?} for {sources:?}");
    }
}
